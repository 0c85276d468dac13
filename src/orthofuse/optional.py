"""The packages that an install may lack, and the error that says which one to install.

Code imports them plainly, where it needs them. `naming_missing_packages` surrounds the ways into that code.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec

from orthofuse.errors import MissingPackageError

EITHER = "Run 'pip install {}', or install the full orthofuse in place of orthofuse-core."
FULL = "Install the full orthofuse in place of orthofuse-core."  # where one more package would not be enough
EXTRA = "Run 'pip install {}'."  # where the full orthofuse lacks it too


@dataclass(frozen=True)
class Package:
    requirement: str  # its name for pip
    purpose: str  # the subject of "... needs it"
    remedy: str = EITHER


# By the name under which each is imported.
PACKAGES = {
    "cloudpickle": Package("cloudpickle", "A workspace", FULL),
    "cvxpy": Package("cvxpy", "The solver 'cvxpy'"),
    "dask": Package("distributed", "Running on Dask"),
    "distributed": Package("distributed", "Running on Dask"),
    "dvc": Package("dvc", "A workspace", FULL),
    "great_expectations": Package("great-expectations", "A check of this kind"),
    "mlflow": Package("mlflow", "Tracking a run"),
    "openpyxl": Package("openpyxl", "Reading an Excel workbook"),
    "prefect": Package("prefect", "A workspace", FULL),
    "prefect_dask": Package("prefect-dask", "Running a flow on Dask"),
    "pyreadstat": Package("pyreadstat", "Reading a Stata, SAS or SPSS file"),
    "rdata": Package("rdata", "Reading an R file"),
    "requests": Package("requests", "Downloading a table"),
    "s3fs": Package("s3fs", "Reading from S3", EXTRA),
    "sqlalchemy": Package("sqlalchemy", "Using a database"),
    "urllib3": Package("urllib3", "Downloading a table"),
    "xlrd": Package("xlrd", "Reading an .xls workbook"),
}


def installed(module: str) -> bool:
    """Without importing it. A mere folder of that name has no origin."""
    spec = find_spec(module)
    return spec is not None and spec.origin is not None


def require(*modules: str) -> None:
    """For work that would otherwise fail late, or only in another program."""
    for module in modules:
        if not installed(module):
            raise lacking(module)


def missing_package(error: BaseException | None) -> MissingPackageError | None:
    """What to say in place of a failed import of one of these packages. pandas raises its own error from that one."""
    while isinstance(error, ImportError):
        module = (error.name or "").partition(".")[0]
        if module in PACKAGES and not installed(module):
            return lacking(module)
        error = error.__cause__
    return None


@contextmanager
def naming_missing_packages() -> Iterator[None]:
    """Also a decorator. Any other failed import is a fault, and keeps its traceback."""
    try:
        yield
    except ImportError as error:
        if missing := missing_package(error):
            raise missing from None
        raise


def lacking(module: str) -> MissingPackageError:
    package = PACKAGES[module]
    name = package.requirement
    return MissingPackageError(f"{package.purpose} needs {name}, which is not installed. {package.remedy.format(name)}")
