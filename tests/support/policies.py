"""Small cities for the centralised policies."""

from ambuswarm.scenario.city import City

from .towns import fleet_at, region_of


def city_of(graph, homes, calls=(), *, source=None, **options):
    options.setdefault("stations", tuple(dict.fromkeys(homes)))
    return City(region_of(graph, **options), fleet_at(graph, homes), list(calls), source)
