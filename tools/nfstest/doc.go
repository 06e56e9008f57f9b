// Package nfstest tests an N-blade and a D-blade together, over loopback and on
// free ports, so it needs no privileges. Its client and its codec are other
// people's, so that a misreading of the RFC cannot cancel itself out.
package nfstest
