// Package kerneltest tests the sheaf binary as its users meet it: through the
// NFS client of a real Linux kernel, and with real signals.
//
// The tests share one guest and run one after another, each with a new server.
// Whatever a test does, it ends with a clean `volume check` and an exit status
// of 0 on SIGTERM.
package kerneltest
