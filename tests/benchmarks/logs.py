"""Time and memory of `read_log` on a wide file: python -m benchmarks.logs"""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

ROWS, SIGNALS = 190_000, 200
# A fresh process, so that its peak memory is its own.
PROGRAM = """
import sys, time, pandas, affine_sls as sls
began = time.process_time()
rows = len(sls.read_log(sys.argv[1], ["c1", "c2"], ["c3"]).x)
seconds = time.process_time() - began
peak = next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1]
print(f"{rows:9,} rows {seconds:6.2f} s {int(peak) / 1000:6.0f} MB")
"""


if __name__ == "__main__":
    values = np.random.default_rng(0).normal(20, 5, size=(1000, SIGNALS))
    rows = [",".join(f"{v:.4f}" for v in row) for row in values]
    with TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        with open(path, "w") as file:
            print("time", *(f"c{j + 1}" for j in range(SIGNALS)), sep=",", file=file)
            file.writelines(f"{time},{rows[time % 1000]}\n" for time in range(ROWS))
        print(f"Three signals of {path.stat().st_size / 1e6:.0f} MB: processor time, peak memory")
        subprocess.run([sys.executable, "-c", PROGRAM, path], check=True)
