"""Fields and tapes: tunable_sqp beside the optimisers that pyadjoint offers."""
