package admin

import "slices"

// Nouns describes the words of commands before their verbs.
var Nouns = map[string]string{
	"volume":      "Create, inspect, clone, restore and delete volumes",
	"snapshot":    "Take, compare and delete snapshots, and restore files from them",
	"schedule":    "Take snapshots at set times, and keep so many",
	"job":         "Follow and cancel the cluster's work",
	"export":      "Say which clients may mount a volume",
	"directory":   "Look up users as the N-blades do, and flush what they remember",
	"acl":         "Show access control lists",
	"label":       "Keep tenants apart with mandatory labels",
	"label host":  "Label clients by their networks",
	"quota":       "Limit what users, groups and directory trees may store",
	"client":      "List and evict the clients that hold state",
	"lock":        "List and break clients' locks and delegations",
	"limit":       "Bound the operations and bytes a second of volumes and clients",
	"node":        "Add, list, remove and replace nodes",
	"cluster":     "Inspect the cluster",
	"config":      "Check, export and apply configuration files",
	"token":       "Let programs and browsers in over HTTPS",
	"key":         "Let people in over SSH",
	"certificate": "Show what the cluster proves its identity with",
	"tls":         "Show what protects NFS over TLS",
	"event":       "Read what has happened to the cluster",
	"audit":       "Read who has changed what",
	"kerberos":    "Map Kerberos principals to users, and show keys and contexts",
	"snmp":        "Show the SNMP agents, and try their traps",
	"support":     "Gather what is needed to report a fault",
}

// Commands is the table.
var Commands = slices.Concat(storageCommands, directoryCommands, aclCommands, labelCommands, quotaCommands, limitCommands, topCommands, eventCommands, auditCommands, tokenCommands, keyCommands, tlsCommands, kerberosCommands, snmpCommands, configCommands, supportCommands, nameCommands)

// Named returns the command with a name, or nil.
func Named(name string) *Command {
	if i := slices.IndexFunc(Commands, func(c *Command) bool { return c.Name == name }); i >= 0 {
		return Commands[i]
	}
	return nil
}

var storageCommands = []*Command{
	{
		Name: "volume create", Summary: "Create a volume", Example: "home --size 10G --clients 192.168.1.0/24",
		Effect: Changes, Timeout: changeTimeout, action: does((*Service).createVolume),
	},
	{
		Name: "volume list", Summary: "List the volumes and their space",
		Timeout: readTimeout, action: does((*Service).listVolumes),
	},
	{
		Name: "volume show", Summary: "Show a volume, its export rules and its mount command", Example: "vol0",
		Timeout: readTimeout, action: does((*Service).showVolume),
	},
	{
		Name: "volume resize", Summary: "Change how much a volume may hold", Example: "home 1.5T",
		Effect: Changes, Timeout: changeTimeout, action: does((*Service).resizeVolume),
	},
	{
		Name: "volume rename", Summary: "Rename a volume; mounts that exist go on working", Example: "home users",
		Effect: Changes, Timeout: changeTimeout, action: does((*Service).renameVolume),
	},
	{
		Name: "volume delete", Summary: "Destroy a volume and all its files", Example: "scratch --yes",
		Effect: Changes, Timeout: changeTimeout, action: does((*Service).deleteVolume),
	},
	{
		Name: "volume check", Summary: "Verify a volume while it is served; exit 0 only if it is clean", Example: "vol0",
		Privileged: true, action: does((*Service).checkVolume),
	},
	{
		Name: "volume clone", Summary: "Make a writable volume from a snapshot, without copying", Example: "home nightly test",
		Effect: Changes, Timeout: changeTimeout, action: does((*Service).cloneVolume),
	},
	{
		Name: "volume restore", Summary: "Take a volume back to a snapshot; newer snapshots stay", Example: "home nightly --yes",
		Effect: Changes, Timeout: changeTimeout, action: does((*Service).restoreVolume),
	},
	{
		Name: "volume autodelete", Summary: "Delete a volume's oldest snapshots when space runs low", Example: "home --below 10% --keep 2",
		Effect: Changes, Timeout: changeTimeout, action: does((*Service).setAutodelete),
	},
	{
		Name: "snapshot create", Summary: "Take a snapshot of a volume, or of several at one instant", Example: "db,logs before-upgrade",
		Effect: Changes, Timeout: changeTimeout, action: does((*Service).createSnapshot),
	},
	{
		Name: "snapshot list", Summary: "List a volume's snapshots, and what deleting each would free", Example: "home",
		Timeout: measureTimeout + readTimeout, action: does((*Service).listSnapshots),
	},
	{
		Name: "snapshot delete", Summary: "Delete snapshots; their space is freed in the background", Example: "home before-upgrade",
		Effect: Changes, Timeout: changeTimeout, action: does((*Service).deleteSnapshots),
	},
	{
		Name: "snapshot rename", Summary: "Rename a snapshot, which takes it out of its schedule", Example: "home daily.2026-12-21_0010 year-end",
		Effect: Changes, Timeout: changeTimeout, action: does((*Service).renameSnapshot),
	},
	{
		Name: "snapshot lock", Summary: "Keep a snapshot from deletion until a date; nothing shortens a lock", Example: "home year-end 90d",
		Effect: Changes, Timeout: changeTimeout, action: does((*Service).lockSnapshot),
	},
	{
		Name: "snapshot diff", Summary: "List the paths that differ between two snapshots", Example: "home monday tuesday",
		Privileged: true, action: streams((*Service).diffSnapshots),
	},
	{
		Name: "snapshot restore-file", Summary: "Bring one file back from a snapshot, without copying", Example: "home monday alice/notes.txt --to alice/notes.old",
		Effect: Changes, Timeout: changeTimeout, action: does((*Service).restoreFile),
	},
	{
		Name: "schedule add", Summary: "Take snapshots hourly, daily, weekly or by cron", Example: "home daily --keep 7 --at 02:30 --time-zone Europe/Berlin",
		Effect: Changes, Timeout: changeTimeout, action: does((*Service).addSchedule),
	},
	{
		Name: "schedule list", Summary: "List schedules and their next runs",
		Timeout: readTimeout, action: does((*Service).listSchedules),
	},
	{
		Name: "schedule remove", Summary: "End a schedule; its snapshots stay", Example: "home daily",
		Effect: Changes, Timeout: changeTimeout, action: does((*Service).removeSchedule),
	},
	{
		Name: "job list", Summary: "List the unfinished jobs, and the last to have ended",
		Timeout: readTimeout, action: does((*Service).listJobs),
	},
	{
		Name: "job show", Summary: "Show a job", Example: "12",
		Timeout: readTimeout, action: does((*Service).showJob),
	},
	{
		Name: "job watch", Summary: "Follow a job to its end; exit 0 only if it is done", Example: "12",
		action: streams((*Service).watchJob),
	},
	{
		Name: "job cancel", Summary: "Cancel a job that has not taken effect", Example: "12",
		Effect: Changes, Timeout: changeTimeout, action: does((*Service).cancelJob),
	},
	{
		Name: "export add", Summary: "Add an export rule to a volume", Example: "vol0 192.168.1.0/24 --access ro",
		Effect: Changes, Timeout: changeTimeout, action: does((*Service).addExport),
	},
	{
		Name: "export list", Summary: "List export rules in the order in which they are tried", Example: "vol0",
		Timeout: readTimeout, action: does((*Service).listExports),
	},
	{
		Name: "export set", Summary: "Change or move an export rule", Example: "vol0 1 --no-root-squash",
		Effect: Changes, Timeout: changeTimeout, action: does((*Service).setExport),
	},
	{
		Name: "export remove", Summary: "Remove an export rule", Example: "vol0 2",
		Effect: Changes, Timeout: changeTimeout, action: does((*Service).removeExport),
	},
	{
		Name: "client list", Summary: "List the NFSv4 clients, and the NFSv3 hosts that take locks",
		Timeout: readTimeout, action: does((*Service).listClients),
	},
	{
		Name: "client evict", Summary: "Take all its opens, locks and delegations from a client", Example: "12",
		Effect: Changes, Timeout: changeTimeout, action: does((*Service).evictClient),
	},
	{
		Name: "lock list", Summary: "List byte-range locks, share reservations and delegations", Example: "home --path alice/mail.db",
		Timeout: locksTimeout, action: does((*Service).listLocks),
	},
	{
		Name: "lock break", Summary: "Take away one lock, or all of a file or of a client", Example: "home:0:1234",
		Effect: Changes, Timeout: changeTimeout, action: does((*Service).breakLocks),
	},
	{
		Name: "node add", Summary: "Make the cluster expect a new node", Example: "n4 192.168.1.14 --role dblade",
		Effect: Changes, Timeout: changeTimeout, action: does((*Service).addNode),
	},
	{
		Name: "node list", Summary: "List the nodes",
		Timeout: readTimeout, action: does((*Service).listNodes),
	},
	{
		Name: "node remove", Summary: "Move a node's copies to the others, and take it out of the cluster", Example: "n4",
		Effect: Changes, Timeout: changeTimeout, action: does((*Service).removeNode),
	},
	{
		Name: "node replace", Summary: "Let a node that lost its data join again under its name", Example: "n2",
		Effect: Changes, Timeout: changeTimeout, action: does((*Service).replaceNode),
	},
	{
		Name: "cluster status", Summary: "Show the cluster's health; exit 0 only if all is well",
		Timeout: readTimeout, Early: true, action: does((*Service).clusterStatus),
	},
}
