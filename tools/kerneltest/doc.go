// Package kerneltest tests the sheaf binary as its users meet it: through the
// NFS client of a real Linux kernel, and with real signals. Where a test has to
// choose or record each call, it uses a client in user space.
//
// Much of a test is waiting, so a few run at once, each with a guest and a new
// server or cluster. Whatever a test does, it ends with a clean `volume check`
// and an exit status of 0 on SIGTERM.
package kerneltest
