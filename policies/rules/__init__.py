"""The rules that hold for every policy: windows, wrong clocks and absent devices."""
