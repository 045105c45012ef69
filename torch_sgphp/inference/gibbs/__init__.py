"""The sampler: Gibbs sweeps and Hamiltonian moves on the exact posterior."""
