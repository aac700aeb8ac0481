"""Read a PopulationSim project as it is."""
