"""Run the paper's experiments again. See benchmarks/paper.md."""

import logging

from reproduction.command import main

if __name__ == "__main__":
    logging.disable(logging.INFO)  # each of hundreds of Trainers would introduce itself
    main()
