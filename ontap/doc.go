// Package ontap is the appliance: it reads the configuration, wires the blades
// and the VLDB together, and lets an administrator run them.
//
// It offers nothing to import. The program is cmd/sheaf, and its parts are:
//
//	admin       the table of commands, and what each does and prints
//	cli         the command line, built from that table
//	shell       the same at a prompt
//	sshd        the shell over SSH
//	api         the table as JSON over HTTP, and its client
//	web         the page that uses the API
//	manual      the man page
//	access      keys, certificates and the limit on failed logins
//	daemon      the command that runs a node
//	node        starts and stops one node
//	membership  joins the cluster, and keeps in touch with it
//	floating    moves the addresses that clients mount
//	logbook     the event log and the audit log
//	exporter    the cluster's state as Prometheus metrics
//	snmp        the SNMP agent and its traps
//	provision   a volume's defaults, and what a file changes in the cluster
//	config      reads and writes appliance.yaml
//	datadir     the data folder: its lock, format, ports and socket
//	value       sizes, modes, owners and clients as people write them
//	words       splits and quotes a line as sh does
//	plain       text that is safe to show, and "did you mean"
package ontap
