"""Running long work: workers, clusters, progress and stopping."""
