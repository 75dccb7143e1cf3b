"""Print the table of an existing sweep, and write summary.csv and summary.png into its folder."""

import argparse

from ebm_torch.report import summarise_sweep

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="the sweep's folder, which holds one folder for each job")
    try:
        print(summarise_sweep(parser.parse_args().folder))
    except (OSError, ValueError) as error:
        raise SystemExit(f"error: {error}") from None
