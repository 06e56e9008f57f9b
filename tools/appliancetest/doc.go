// Package appliancetest runs the programs that administrators use, such as ssh, snmpwalk,
// Prometheus and a browser, against real nodes in a private network.
package appliancetest
