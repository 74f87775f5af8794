"""An experiment of many runs: mechanisms, by values of scenario keys, by seeds."""
