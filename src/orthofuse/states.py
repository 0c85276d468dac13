"""The 50 US states and the District of Columbia: codes, names and places on a tile map."""

from typing import NamedTuple


class State(NamedTuple):
    code: str
    fips: int
    name: str
    row: int
    column: int


_TABLE = """
AL 1 Alabama 6 6; AK 2 Alaska 0 0; AZ 4 Arizona 5 1; AR 5 Arkansas 5 4; CA 6 California 4 0; CO 8 Colorado 4 2;
CT 9 Connecticut 3 9; DE 10 Delaware 4 9; DC 11 District_of_Columbia 5 8; FL 12 Florida 7 8; GA 13 Georgia 6 7;
HI 15 Hawaii 7 0; ID 16 Idaho 2 1; IL 17 Illinois 2 5; IN 18 Indiana 3 5; IA 19 Iowa 3 4; KS 20 Kansas 5 3;
KY 21 Kentucky 4 5; LA 22 Louisiana 6 4; ME 23 Maine 0 10; MD 24 Maryland 4 8; MA 25 Massachusetts 2 9;
MI 26 Michigan 2 6; MN 27 Minnesota 2 4; MS 28 Mississippi 6 5; MO 29 Missouri 4 4; MT 30 Montana 2 2;
NE 31 Nebraska 4 3; NV 32 Nevada 3 1; NH 33 New_Hampshire 1 10; NJ 34 New_Jersey 3 8; NM 35 New_Mexico 5 2;
NY 36 New_York 2 8; NC 37 North_Carolina 5 6; ND 38 North_Dakota 2 3; OH 39 Ohio 3 6; OK 40 Oklahoma 6 3;
OR 41 Oregon 3 0; PA 42 Pennsylvania 3 7; RI 44 Rhode_Island 3 10; SC 45 South_Carolina 5 7;
SD 46 South_Dakota 3 3; TN 47 Tennessee 5 5; TX 48 Texas 7 3; UT 49 Utah 4 1; VT 50 Vermont 1 9;
VA 51 Virginia 4 7; WA 53 Washington 2 0; WV 54 West_Virginia 4 6; WI 55 Wisconsin 1 5; WY 56 Wyoming 3 2
"""
STATES = [
    State(code, int(fips), name.replace("_", " "), int(row), int(column))
    for code, fips, name, row, column in map(str.split, _TABLE.split(";"))
]
_BY_NAME = {key.lower(): state for state in STATES for key in (state.code, state.name)}


def find_state(name: object) -> State | None:
    """By postal code or by name, in any letter case."""
    return _BY_NAME.get(str(name).lower())
