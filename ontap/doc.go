// Package ontap is the appliance: it reads the configuration, wires the blades
// and the VLDB together, and lets an administrator run them.
//
// It offers nothing to import. The program is cmd/sheaf, and its parts are:
//
//	cli        the command line, built from the table of commands
//	api        the same table as JSON over HTTP, and its client
//	admin      the table, and what each command does and prints
//	node       starts and stops one node
//	provision  a volume's defaults, and what an edit of the file does to it
//	config     reads appliance.yaml
//	datadir    the data folder: its lock, format, ports and socket
//	value      sizes, modes, owners and clients as people write them
//	plain      text that is safe to show, and "did you mean"
package ontap
