package logbook

import "slices"

// Kind names a kind of problem or event. Programs may rely on these words.
type Kind string

// The kinds that have an SNMP trap.
const (
	NodeLost         Kind = "node_lost"
	VolumeDegraded   Kind = "volume_degraded"
	VolumeNearlyFull Kind = "volume_nearly_full"
	JobFailed        Kind = "job_failed"
)

// The other conditions that an event begins and a later one clears.
const (
	QuorumLost          Kind = "quorum_lost"
	DatabaseFault       Kind = "database_fault"
	LogbookFault        Kind = "logbook_fault"
	DiskFault           Kind = "disk_fault"
	DiskNearlyFull      Kind = "disk_nearly_full"
	VolumeUnavailable   Kind = "volume_unavailable"
	AddressUnserved     Kind = "address_unserved"
	ScheduleFailing     Kind = "schedule_failing"
	CertificateExpiring Kind = "certificate_expiring"
	QuotaOverSoft       Kind = "quota_over_soft"
	QuotaFull           Kind = "quota_full"
)

// The other events that have no end.
const (
	NodeStarted      Kind = "node_started"
	NodeStopped      Kind = "node_stopped" // on purpose
	NodeJoined       Kind = "node_joined"
	NodeRemoved      Kind = "node_removed"
	AddressMoved     Kind = "address_moved"
	BlocksRepaired   Kind = "blocks_repaired"
	SnapshotExpended Kind = "snapshot_autodeleted"
)

// The kinds of problems that are never events.
const (
	NodeWaiting    Kind = "node_waiting"
	NodeJoining    Kind = "node_joining"
	NodeLeaving    Kind = "node_leaving"
	DatabaseBehind Kind = "database_behind"
	VolumeChanging Kind = "volume_changing"
	VersionsDiffer Kind = "versions_differ"
)

// Conditions lists the kinds that one event begins and a later one clears.
var Conditions = []Kind{
	NodeLost, QuorumLost, DatabaseFault, LogbookFault, DiskFault, DiskNearlyFull,
	VolumeDegraded, VolumeUnavailable, VolumeNearlyFull, AddressUnserved, ScheduleFailing, CertificateExpiring,
	QuotaOverSoft, QuotaFull,
}

// EventKinds lists the kinds that an Event can have.
var EventKinds = slices.Concat(Conditions, []Kind{
	NodeStarted, NodeStopped, NodeJoined, NodeRemoved, AddressMoved, BlocksRepaired, JobFailed, SnapshotExpended,
})

// Severity says how soon somebody has to act.
type Severity string

// The severities.
const (
	Info     Severity = "info"
	Warning  Severity = "warning"
	Critical Severity = "critical"
)

// Severities lists them from the least to the worst.
var Severities = []Severity{Info, Warning, Critical}

// Rank grows with the severity, and is negative for a word that is none.
func (s Severity) Rank() int { return slices.Index(Severities, s) }
