"""What every family's interface shares: conversion, options and errors."""
