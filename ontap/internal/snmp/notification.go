package snmp

import (
	"slices"

	"github.com/sheafnas/sheaf/ontap/internal/logbook"
)

var (
	snmpTrapOID = snmpModules.with(1, 1, 4, 1)
	coldStart   = snmpModules.with(1, 1, 5, 1)
	sheafTest   = sheafNotifications.with(10)
)

// pair is the numbers of the notifications that begin and end a condition.
type pair struct{ raised, cleared uint32 }

// otherCondition is sheafProblemRaised and sheafProblemCleared.
var otherCondition = pair{8, 9}

// ownNotifications has the kinds of event with traps of their own. A failed job is never cleared.
var ownNotifications = map[logbook.Kind]pair{
	logbook.NodeLost: {1, 2}, logbook.VolumeDegraded: {3, 4}, logbook.VolumeNearlyFull: {5, 6}, logbook.JobFailed: {raised: 7},
}

// notificationOf returns nil for an event that has none.
func notificationOf(e *logbook.Event) oid {
	numbers, own := ownNotifications[e.Kind]
	if !own {
		numbers = otherCondition
	}
	switch {
	case !own && !slices.Contains(logbook.Conditions, e.Kind):
		return nil
	case e.Cleared:
		return sheafNotifications.with(numbers.cleared)
	}
	return sheafNotifications.with(numbers.raised)
}

func eventBindings(e *logbook.Event) (bindings []binding) {
	for i, v := range []value{text(e.ID), text(e.Kind), enumerated(severities, e.Severity), text(e.Subject), text(e.Text), text(e.Remedy)} {
		bindings = append(bindings, binding{sheafEvent.with(uint32(i+1), 0), v})
	}
	return bindings
}
