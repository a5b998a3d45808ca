"""A car tracked by GPS, with its speedometer and its gyroscope as controls.

    python examples/car.py [LOG [PICTURE]]

A log has the columns millis, latitude, longitude, speed (km/h) and yawrate (degrees a second, to the left).
Between fixes, the position is blank or repeats the last one. `car.csv` was made by `simulated_log`.
"""

import sys
from pathlib import Path

import numpy as np

import islandpf as ipf

METRES_A_DEGREE = 111_195.0


class Car(ipf.Model):
    slip: float = 2.0  # Metres in a second's root. It also stands for the lag and the drift of the fixes.
    gyro_sd: float = 0.03  # Radians in a second's root.
    gps_sd: float = 3.0

    def initial(self):
        return {"east": ipf.Normal(0, 5), "north": ipf.Normal(0, 5), "heading": ipf.WrappedNormal(0, 3)}

    def transition(self, x, step):
        distance, root = step.inputs.speed / 3.6 * step.dt, np.sqrt(step.dt)
        return {
            "east": ipf.Normal(x.east + distance * np.cos(x.heading), self.slip * root),
            "north": ipf.Normal(x.north + distance * np.sin(x.heading), self.slip * root),
            "heading": ipf.WrappedNormal(x.heading + np.radians(step.inputs.yawrate) * step.dt, self.gyro_sd * root),
        }

    def observation(self, x, step):
        return {"gps_east": ipf.Normal(x.east, self.gps_sd), "gps_north": ipf.Normal(x.north, self.gps_sd)}


def in_metres(log):
    """Columns for the model: metres from the first fix, and NaN where no new fix has come."""
    fixes = np.column_stack([log["longitude"], log["latitude"]])
    origin = fixes[~np.isnan(fixes).any(axis=1)][0]
    metres = (fixes - origin) * METRES_A_DEGREE * [np.cos(np.radians(origin[1])), 1]
    metres[1:][(fixes[1:] == fixes[:-1]).all(axis=1)] = np.nan
    seconds = (log["millis"] - log["millis"][0]) / 1000
    controls = {name: log[name] for name in ("speed", "yawrate")}
    return {"seconds": seconds, "gps_east": metres[:, 0], "gps_north": metres[:, 1]} | controls


def simulated_log(path):
    """A minute's drive with a row every tenth of a second, and a fix every second."""
    seconds = np.arange(600) / 10
    speed, yawrate = 40 + 15 * np.sin(seconds / 9), 12 * np.sin(seconds / 5)
    drive = ipf.simulate(Car(), 600, seed=1, time=seconds, inputs={"speed": speed, "yawrate": yawrate})
    with open(path, "w") as file:
        print("millis,speed,yawrate,latitude,longitude", file=file)
        for row, (east, north) in enumerate(zip(drive["gps_east"], drive["gps_north"], strict=True)):
            fix = f"{60 + north / METRES_A_DEGREE:.6f},{10 + 2 * east / METRES_A_DEGREE:.6f}"
            print(f"{100 * row},{speed[row]:.2f},{yawrate[row]:.2f},{',' if row % 10 else fix}", file=file)


if __name__ == "__main__":
    path = sys.argv[1] if len(sys.argv) > 1 else Path(__file__).with_name("car.csv")
    columns = in_metres(np.genfromtxt(path, delimiter=",", names=True))
    result = ipf.run(Car(), columns, time="seconds", particles=50_000, predict=True, seed=1)
    misses = np.hypot(*(result.predicted_mean[name] - columns[name] for name in ("gps_east", "gps_north")))
    print(f"each fix was foreseen to within {np.nanmedian(misses):.1f} m, at the median")
    print(f"last heading: {np.degrees(result.mean['heading'][-1]):.0f} ± {np.degrees(result.sd['heading'][-1]):.0f}°")
    if len(sys.argv) > 2:
        result.plot(sys.argv[2])
