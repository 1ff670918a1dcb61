"""Analyses: functions of a model or a fit."""
