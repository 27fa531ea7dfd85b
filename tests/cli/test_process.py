import os

from jidad.cli.process import trim_cache


def test_a_full_cache_loses_the_programs_that_were_longest_unused(tmp_path):
    for number in range(500):
        for ending in ("atime", "cache"):
            (path := tmp_path / f"{number}-{ending}").touch()
            os.utime(path, (number, number))
    trim_cache(tmp_path)
    kept = sorted(int(path.name.split("-")[0]) for path in tmp_path.glob("*-cache"))
    assert kept == list(range(200, 500)) and len(list(tmp_path.glob("*-atime"))) == 300
