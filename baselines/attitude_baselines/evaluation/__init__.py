"""From rollouts to metrics, tables, plots and reports."""
