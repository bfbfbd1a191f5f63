"""Describes what each LGSVL release accepts, as far as `drive` depends on it."""

from dataclasses import dataclass

from polecast.bridge.profiles import DEFAULT_PROFILE, PROFILES, Profile, find_profile
from polecast.core.errors import PolecastError

# The BaseLink of the stock Jaguar2015XE, from the vehicle's root: forward, left and up.
_STOCK_BASE_LINK_M = (-1.343, 0.0, 0.329)
# A modified build of LGSVL may send its boxes by these conventions.
_GENERAL_PROFILES = ("ros", "unity", "unity-boxes")


@dataclass(frozen=True)
class Release:
    """One release of the simulator. Its version has the form `2020.06`, which sorts by date."""

    profile: Profile

    @property
    def version(self) -> str:
        """The version, as the simulator reports it. A modified build counts as the default."""
        name = self.profile.name if self.profile.is_lgsvl else DEFAULT_PROFILE
        return name.removeprefix("lgsvl-")

    @property
    def stock_base_link_m(self) -> tuple[float, float, float]:
        """The point of the stock car from which the transforms of the sensor JSON count."""
        return _STOCK_BASE_LINK_M if self.version >= "2020.06" else (0.0, 0.0, 0.0)

    @property
    def has_beam_angles(self) -> bool:
        """Whether the LiDAR takes `VerticalRayAngles`. An unknown parameter is an error."""
        return self.version >= "2020.01"

    @property
    def has_horizontal_fov(self) -> bool:
        """Whether the LiDAR takes `HorizontalAngle`."""
        return self.version >= "2021.3"

    @property
    def names_lidars(self) -> bool:
        """Whether the API gives a LiDAR's own name. Later releases call each one `Lidar`."""
        return self.version < "2021"

    @property
    def has_timed_waypoints(self) -> bool:
        """Whether a vehicle keeps to its waypoints' times. Earlier ones skip or shorten stops."""
        return self.version >= "2020.05"

    @property
    def waypoints_stop_others(self) -> bool:
        """Whether sending waypoints to one vehicle ends what all other agents are doing."""
        return "2020.05" <= self.version < "2021.3"

    @property
    def timestamps_omit_first_leg(self) -> bool:
        """Whether timestamps count from the arrival at the first waypoint, and not from now."""
        return self.version < "2021.3"

    @property
    def reports_manual_velocity(self) -> bool:
        """Whether the ground truth has the velocity of a vehicle that LGSVL does not steer."""
        return not "2019.09" <= self.version <= "2020.03"


def find_release(profile_name: str) -> Release:
    """Return the release that a profile describes.

    Raises:
        PolecastError: The profile is unknown, or is another simulator's.
    """
    profile = find_profile(profile_name)
    if not profile.is_lgsvl and profile.name not in _GENERAL_PROFILES:
        names = ", ".join(sorted(name for name, known in PROFILES.items() if known.is_lgsvl))
        raise PolecastError(
            f"drive works only with LGSVL, and --profile is '{profile.name}'. Give one of {names}, "
            "or use `polecast record` for another simulator."
        )
    return Release(profile)
