"""Put every question to generated systems, on every route that takes them, and print the tally.

python -m conformance 20                     # Twenty fresh seeds.
python -m conformance --seeds 3 7 --routes mesh --verbose
"""

import argparse
import json
import secrets
import sys
from collections import Counter
from itertools import islice
from pathlib import Path

from conformance.judging import DECLINED, FAILURES, OUTCOMES, Finding, findings
from conformance.networks import case_of
from invdist.settings.routes import ROUTES


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("count", type=int, nargs="?", default=10, help="how many fresh seeds")
    parser.add_argument("--seeds", type=int, nargs="+", help="these, in place of fresh ones")
    parser.add_argument("--variables", type=int, nargs="+", choices=range(1, 11), help="of the fresh seeds' systems")
    parser.add_argument("--routes", nargs="+", default=["auto", *ROUTES], choices=["auto", *ROUTES])
    parser.add_argument("--fit-seconds", type=float, default=120, help="0 for no limit")
    parser.add_argument("--question-seconds", type=float, default=60, help="0 for no limit")
    parser.add_argument("--skip", nargs="+", default=[], help="questions to leave out, by their names in the tally")
    parser.add_argument("--verbose", action="store_true", help="print every finding, and not only the failures")
    parser.add_argument("--record", type=Path, help="append the findings to this file, as lines of JSON")
    given, found = parser.parse_args(), list[Finding]()
    fresh = (case_of(secrets.randbelow(10**9)) for _ in range(1000 * given.count))
    fresh = (case for case in fresh if not given.variables or case.dim in given.variables)
    for case in map(case_of, given.seeds) if given.seeds else islice(fresh, given.count):
        taken = set[str]()
        print(f"Seed {case.seed}: {case}", flush=True)
        for route in (route for route in given.routes if route not in taken):
            for finding in findings(case, route, given.fit_seconds, given.question_seconds, given.skip):
                taken.add(finding.route)
                found.append(finding)
                _report(finding, given.verbose, given.record)
    print(tally(found))
    return any(finding.outcome in FAILURES for finding in found)


def _report(finding: Finding, verbose: bool, record: Path | None) -> None:
    if verbose or finding.outcome in FAILURES:
        what = f"{finding.route}, {finding.question}: {finding.outcome} ({finding.seconds:.1f} s)"
        print(f"  {what} {finding.detail[:300]}".rstrip(), flush=True)
    if record:
        with record.open("a", encoding="utf-8") as file:
            print(json.dumps(finding._asdict()), file=file)


def tally(found: list[Finding]) -> str:
    """A row for each question. A route that was forced on a system that it does not suit, and said so, is left out."""
    found = [each for each in found if each.asked == "auto" or (each.question, each.outcome) != ("fit", DECLINED)]
    rows = [["", *OUTCOMES, "numbers", "90% held"]]
    for question in [*dict.fromkeys(each.question for each in found), "all"]:
        own = [each for each in found if question in (each.question, "all")]
        counts, intervals = Counter(each.outcome for each in own), sum(each.intervals for each in own)
        numbers = sum(each.numbers for each in own)
        held = f"{sum(each.covered for each in own)}/{intervals}" if intervals else ""
        rows.append([question, *(str(counts[outcome]) for outcome in OUTCOMES), str(numbers), held])
    return "\n".join(f"{row[0]:22}" + "".join(f"{cell:>11}" for cell in row[1:]) for row in rows)


if __name__ == "__main__":
    sys.exit(main())
