"""GNSS receivers that speak NMEA or UBX."""
