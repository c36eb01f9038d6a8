"""Runs in a guest without the module: reads what a cut left in a filesystem."""

from tests.powercut import workload


def read_area(root, area):
    try:
        with open(workload.area_file(root, area), "rb") as file:
            return file.read()
    except FileNotFoundError:
        return b""


def read_areas(root):
    return [read_area(root, area) for area in range(workload.AREAS)]
