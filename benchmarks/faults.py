"""`make faults`: random vehicles, sensors and faults on the simulator. It needs no outside data.

python -m benchmarks.faults FIRST_SEED COUNT
"""

from fusiond.cli import pin_blas

pin_blas()

import sys  # noqa: E402
from collections import Counter  # noqa: E402
from concurrent.futures import ProcessPoolExecutor  # noqa: E402

from benchmarks.draws import draw  # noqa: E402
from benchmarks.verdicts import Verdict, judge  # noqa: E402


def trial(seed: int) -> tuple[list[tuple[str, str]], str, Verdict]:
    drawn = draw(seed)
    return [(each.sensor, each.shape) for each in drawn.faults], str(drawn), judge(drawn)


def main(first: int, count: int) -> None:
    runs, failed = Counter[str](), Counter[str]()
    false = beyond = 0.0
    with ProcessPoolExecutor() as pool:
        for seed, (kinds, words, verdict) in enumerate(pool.map(trial, range(first, first + count)), first):
            groups = {"all", f"{len(kinds)} at once", *(name for kind in kinds for name in kind)}
            runs.update(groups)
            failed.update(groups if verdict.wrong else ())
            false, beyond = false + verdict.false / count, beyond + verdict.beyond / count
            if verdict.wrong:
                print(f"{seed}: {words}: {'; '.join(verdict.wrong)}", flush=True)
    for name, total in sorted(runs.items()):
        print(f"| {name} | {total} | {1 - failed[name] / total:.1%} |")
    print(f"valid but false {false:.2%} of the time, beyond a level {beyond:.2%}")


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]))
