"""Questions that no single case settles, each put to the target in a batch of its own."""

from mxref.audit.evidence import Rule
from mxref.audit.fitting import Sample
from mxref.audit.probes.chances import probe_chances
from mxref.audit.probes.rows import probe_rows
from mxref.audit.probes.ties import probe_ties
from mxref.audit.report import Finding
from mxref.audit.sweep import Job


def probe(job: Job, rule: Rule, sample: Sample) -> tuple[Rule, list[Finding]]:
    """Return the rule with what the probes add to it, and their findings."""
    rule, finding = (probe_chances if rule.stochastic else probe_ties)(job, rule)
    return rule, [found for found in (finding, probe_rows(job, rule, sample)) if found]
