"""``python -m benchmarks``: every figure on the manual's benchmarks page."""

from benchmarks import (
    accuracy,
    forecast,
    gates,
    host_time,
    intervals,
    noise,
    packing,
    reuse,
    samples,
    shots,
    speed,
    training,
    wide,
)

if __name__ == "__main__":
    speed.main()
    training.main()
    wide.main()
    shots.main()
    gates.main()
    samples.main()
    intervals.main()
    forecast.main()
    noise.main()
    packing.main()
    accuracy.main()
    reuse.main()
    host_time.main()
