// Sorting and searching for long tables. Without scripts they are shown whole.
for (const table of document.querySelectorAll("table.long")) {
  const body = table.tBodies[0], rows = [...body.rows], heads = [...table.tHead.rows[0].cells];
  const search = Object.assign(document.createElement("input"), { type: "search", placeholder: "Search", ariaLabel: "Search the table" });
  table.parentElement.before(search);
  search.addEventListener("input", () => {
    const wanted = search.value.trim().toLowerCase();
    const words = row => [...row.cells].filter(cell => !cell.matches(".n")).map(cell => cell.textContent.toLowerCase());
    for (const row of rows) row.hidden = !words(row).some(text => text.includes(wanted));
  });
  const alphabet = new Intl.Collator(undefined, { numeric: true });
  const figure = text => parseFloat(text.replaceAll("−", "-").replace(/[,>]/g, "").replace(/^<.*/, "0")) || 0;
  heads.forEach((head, column) => {
    const button = Object.assign(document.createElement("button"), { textContent: head.textContent });
    head.replaceChildren(button);
    button.addEventListener("click", () => {
      const sign = head.ariaSort === "ascending" ? -1 : 1, text = row => row.cells[column].textContent;
      const order = head.matches(".n") ? (a, b) => figure(a) - figure(b) : alphabet.compare;
      for (const other of heads) other.ariaSort = null;
      head.ariaSort = sign > 0 ? "ascending" : "descending";
      body.append(...rows.sort((a, b) => sign * order(text(a), text(b))));
    });
  });
}
