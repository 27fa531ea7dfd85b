"""jidad's benchmarks, by the question that they answer. README.md has more."""

import cyclopts

# A command's module is imported only when it runs, since some need a peer to be installed.
QUESTIONS = {
    "Are the defaults good?": {
        "suite": ("suite", "Every problem, beside random designs and a reference."),
    },
    "Does jidad give the paper's numbers?": {
        "paper": ("paper.cells", "The paper's tables."),
        "sir-policies": ("paper.sir_policies", "Whether a policy or its critic falls short."),
        "single-count": ("paper.single_count", "What one count of an epidemic can tell."),
    },
    "How much is learnt with each feature?": {
        "features": ("features.cells", "Black boxes, targets, rival models and covariates."),
        "replanning": ("features.replanning", "Replanning halfway."),
    },
    "Can its answers be trusted?": {
        "real-data": ("trust.real_data", "Posteriors on published data, and slips."),
        "misfits": ("trust.misfits", "Alarms, true and false."),
        "planning": ("trust.planning", "Forecasts and pilots, beside exact answers."),
    },
    "How long does it take?": {
        "waits": ("speed.waits", "Starting, a step, evaluating and a decision."),
        "growth": ("speed.growth", "Time and memory against size."),
        "workers": ("speed.workers", "A black box on two workers."),
        "exports": ("speed.exports", "An export's agreement, size and speed."),
    },
    "How does it compare with other tools?": {
        "people": ("peers.people", "questplus, ADOpy and catsim, on the same simulated people."),
        "questplus": ("peers.against_questplus", "The greedy rule, on one grid."),
        "pytorch": ("peers.against_pytorch", "The paper's training step."),
        "pyro": ("peers.against_pyro", "Evaluating a static design."),
    },
    "The manual's pages of results": {
        "report": ("report", "Rewrite them from the records."),
        "remake": ("remake", "Measure everything in them afresh."),
    },
}

app = cyclopts.App(name="benchmarks", help=__doc__, version_flags=())
for place, (question, commands) in enumerate(QUESTIONS.items()):
    group = cyclopts.Group(question, sort_key=place)
    for name, (module, summary) in commands.items():
        app.command(f"{module}:main", name=name, help=summary, group=group)

if __name__ == "__main__":
    app()
