package replica

import (
	"cmp"

	"github.com/sheafnas/sheaf/vldb"
)

// record is one record of the map, not yet encoded.
type record struct {
	key   string
	value any // nil if it is gone
}

// changes returns the records in which two maps differ, each volume before its
// snapshots and quotas. From an empty map, that is all of them.
func changes(last, next *vldb.Map) (out []record) {
	if next.Cluster != last.Cluster {
		out = append(out, record{clusterKey, next.Cluster})
	}
	out = appendChanged(out, last.Nodes, next.Nodes, nodeKey)
	out = appendChanged(out, last.Retired, next.Retired, retiredKey)
	out = appendChanged(out, last.Addresses, next.Addresses, addressKey)
	out = appendChanged(out, last.Hosts, next.Hosts, hostKey)
	out = appendChanged(out, last.Clients, next.Clients, clientKey)
	out = appendChanged(out, last.Schedules, next.Schedules, scheduleKey)
	out = appendChanged(out, last.Jobs, next.Jobs, jobKey)
	out = appendChanged(out, last.History, next.History, historyKey)
	out = appendChanged(out, last.Credentials, next.Credentials, credentialKey)
	out = appendChanged(out, last.Principals, next.Principals, principalKey)
	compare(last.Volumes, next.Volumes, volumeKey, func(key string, was, is *vldb.Volume) {
		id, none := cmp.Or(is, was).ID, new(vldb.Volume)
		if is == nil {
			out = append(out, record{key: key})
		} else {
			bare := *is
			bare.Snapshots, bare.Quotas.Rules = nil, nil
			out = append(out, record{key, &bare})
		}
		out = appendChanged(out, cmp.Or(was, none).Snapshots, cmp.Or(is, none).Snapshots, func(s *vldb.Snapshot) string { return snapshotKey(id, s) })
		out = appendChanged(out, cmp.Or(was, none).Quotas.Rules, cmp.Or(is, none).Quotas.Rules, func(r *vldb.QuotaRule) string { return quotaKey(id, r) })
	})
	return out
}

func appendChanged[T any](out []record, last, next []*T, key func(*T) string) []record {
	compare(last, next, key, func(key string, _, is *T) {
		if is == nil {
			out = append(out, record{key: key})
		} else {
			out = append(out, record{key, is})
		}
	})
	return out
}

// compare walks two lists that are in the order of their keys. They share what is
// unchanged, so that costs one comparison of pointers. One of was and is may be nil.
func compare[T any](last, next []*T, key func(*T) string, differs func(key string, was, is *T)) {
	first := func(list []*T) string {
		if len(list) == 0 {
			return "\xff" // after every key
		}
		return key(list[0])
	}
	for len(last) > 0 || len(next) > 0 {
		if len(last) > 0 && len(next) > 0 && last[0] == next[0] {
			last, next = last[1:], next[1:]
			continue
		}
		var was, is *T
		old, fresh := first(last), first(next)
		if old <= fresh {
			was, last = last[0], last[1:]
		}
		if fresh <= old {
			is, next = next[0], next[1:]
		}
		differs(min(old, fresh), was, is)
	}
}
