"""The live map: a page that shows a network as it runs. `docs/live-map.md` describes it."""
