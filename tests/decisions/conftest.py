from tests.reports.conftest import few_runs, on_day

__all__ = ["few_runs", "on_day"]
