"""Prints the verdicts, and decides whether the run as a whole has passed."""

from collections import Counter
from statistics import geometric_mean

from .exceptions import EXPLAINED

# The default sample's mean work over Newton's may not exceed these. Without them, a plugin that
# did just what Newton does would pass.
MOST_MEAN_WORK = {"Jacobians": 0.95, "set-ups": 0.5, "PC applications": 1.1}


class Report:
    def __init__(self, verbose=False, must_be_fit=False):
        self._verbose, self._must_be_fit = verbose, must_be_fit
        self._outcomes = Counter()
        self._ratios = {kind: [] for kind in MOST_MEAN_WORK}

    def add(self, verdict):
        outcome, remark = self._classify(verdict)
        self._outcomes[outcome] += 1
        for kind, ratios in self._ratios.items():
            if kind in verdict.ratios:
                ratios.append(verdict.ratios[kind])
        if self._verbose or (remark and outcome != "unfit"):
            print(f"{outcome:9} {verdict.name}{': ' if remark else ''}{remark}", flush=True)

    def _classify(self, verdict):
        if verdict.unfit:
            return "FAILED" if self._must_be_fit else "unfit", verdict.unfit
        findings = "; ".join(verdict.faults + verdict.differences)
        reason = EXPLAINED.get(verdict.name)
        if not findings:
            return "passed", "its entry in exceptions.py was not needed" if reason else ""
        if reason and not verdict.faults:
            return "explained", f"{findings}: {reason}"
        return "FAILED", findings

    def finish(self, limit_means):
        """Prints the totals, and returns whether all is well."""
        count = self._outcomes
        compared = count.total() - count["unfit"]
        print(
            f"{compared} tests: {count['passed']} passed, {count['explained']} explained, "
            f"{count['FAILED']} failed; {count['unfit']} more were unfit for a comparison"
        )
        is_well = compared > 0 and not count["FAILED"]
        for kind, ratios in self._ratios.items():
            if ratios:
                mean, most = geometric_mean(ratios), MOST_MEAN_WORK[kind]
                limit = f" ({'at most' if mean <= most else 'FAILED: above'} {most})"
                print(f"{kind} over Newton's, geometric mean: {mean:.2f}{limit * limit_means}")
                is_well &= mean <= most or not limit_means
        return is_well
