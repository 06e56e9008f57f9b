package snmp

import (
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"
)

// stat is a counter that SNMP's own MIBs define.
type stat int

const (
	inPackets stat = iota
	badVersions
	badCommunityNames
	badCommunityUses
	parseErrors
	silentDrops
	proxyDrops
	unknownSecurityModels
	invalidMessages
	unknownPDUHandlers
	unknownContexts
	unsupportedSecurityLevels
	notInTimeWindows
	unknownUserNames
	unknownEngineIDs
	wrongDigests
	decryptionErrors
	statCount
)

var (
	snmpGroup = mib2.with(11)              // RFC 3418
	mpdStats  = snmpModules.with(11, 2, 1) // RFC 3412
	usmStats  = snmpModules.with(15, 1, 1) // RFC 3414
)

var statNames = [statCount]oid{
	inPackets: snmpGroup.with(1), badVersions: snmpGroup.with(3), badCommunityNames: snmpGroup.with(4), badCommunityUses: snmpGroup.with(5),
	parseErrors: snmpGroup.with(6), silentDrops: snmpGroup.with(31), proxyDrops: snmpGroup.with(32),
	unknownSecurityModels: mpdStats.with(1), invalidMessages: mpdStats.with(2), unknownPDUHandlers: mpdStats.with(3),
	unknownContexts:           snmpModules.with(12, 1, 5), // RFC 3413
	unsupportedSecurityLevels: usmStats.with(1), notInTimeWindows: usmStats.with(2), unknownUserNames: usmStats.with(3),
	unknownEngineIDs: usmStats.with(4), wrongDigests: usmStats.with(5), decryptionErrors: usmStats.with(6),
}

type stats [statCount]atomic.Uint32

func (s *stats) count(which stat) { s[which].Add(1) }

func (s *stats) value(which stat) value { return unsigned(tagCounter32, uint64(s[which].Load())) }

func (s *stats) objects() (objects []object) {
	for which := range statCount {
		objects = append(objects, live(statNames[which], func() value { return s.value(which) }))
	}
	return objects
}

// outcome is what became of a datagram.
type outcome string

const (
	answered   outcome = "answered"
	discovered outcome = "discovery" // it was told the engine's id or time
	refused    outcome = "refused"
	throttled  outcome = "throttled"
	malformed  outcome = "malformed"
)

// counterByResult registers a counter whose series all exist from the start.
func counterByResult[Result ~string](metrics prometheus.Registerer, name, help string, results ...Result) func(Result) {
	counter := prometheus.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, []string{"result"})
	for _, result := range results {
		counter.WithLabelValues(string(result))
	}
	metrics.MustRegister(counter)
	return func(result Result) { counter.WithLabelValues(string(result)).Inc() }
}
