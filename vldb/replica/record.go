package replica

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/cockroachdb/pebble/v2"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/consensus"
	"github.com/sheafnas/sheaf/vldb"
)

// A record is one byte of version, then JSON.
const recordVersion = 2

// Keys sort in the order that the map and the log keep their lists in.
const (
	identityKey = "identity"
	voteKey     = "vote"
	appliedKey  = "applied"
	clusterKey  = "cluster"

	logTable        = "log"
	nodeTable       = "node"
	volumeTable     = "volume"
	retiredTable    = "retired"
	addressTable    = "address"
	hostTable       = "host"
	clientTable     = "client"
	credentialTable = "credential"
	principalTable  = "principal"
	scheduleTable   = "schedule"
	jobTable        = "job"
	historyTable    = "history"
	snapshotTable   = "volumesnapshot" // sorts after all volumes
	quotaTable      = "volumequota"    // likewise

	logEnd = logTable + "0" // the byte after '/'
)

func numberedKey(table string, n uint64) string { return fmt.Sprintf("%s/%016x", table, n) }
func logKey(index uint64) string                { return numberedKey(logTable, index) }
func nodeKey(n *vldb.Node) string               { return numberedKey(nodeTable, uint64(n.ID)) }
func volumeKey(v *vldb.Volume) string           { return numberedKey(volumeTable, uint64(v.ID)) }
func retiredKey(r *vldb.Retired) string         { return retiredTable + "/" + r.Name }
func clientKey(c *vldb.Client) string           { return numberedKey(clientTable, uint64(c.ID)) }
func jobKey(j *vldb.Job) string                 { return numberedKey(jobTable, uint64(j.ID)) }
func historyKey(j *vldb.Job) string             { return numberedKey(historyTable, j.Rank) }

func credentialKey(c *vldb.Credential) string {
	return credentialTable + "/" + string(c.Kind) + "/" + c.Name
}

func principalKey(p *vldb.Principal) string { return principalTable + "/" + p.Name }

func scheduleKey(s *vldb.Schedule) string {
	return numberedKey(scheduleTable, uint64(s.Volumes[0])) + "/" + s.Name
}

func snapshotKey(volume cf.VolumeID, s *vldb.Snapshot) string {
	return numberedKey(snapshotTable, uint64(volume)<<32|uint64(s.ID))
}

func quotaKey(volume cf.VolumeID, r *vldb.QuotaRule) string {
	return fmt.Sprintf("%s/%02x%08x", numberedKey(quotaTable, uint64(volume)), uint8(r.Key.Kind), r.Key.ID)
}

func addressKey(a *vldb.Address) string {
	return fmt.Sprintf("%s/%03d/%x", addressTable, a.Prefix.Addr().BitLen(), a.Prefix.Addr().AsSlice())
}

func hostKey(h *vldb.Host) string {
	addr := h.Network.Addr()
	return fmt.Sprintf("%s/%03d/%03d/%x", hostTable, 128-h.Network.Bits(), addr.BitLen(), addr.AsSlice())
}

type voteRecord struct {
	Term uint64 `json:"term"`
	For  uint64 `json:"for"`
}

type appliedRecord struct {
	Index uint64          `json:"index"`
	Term  uint64          `json:"term"`
	Peers consensus.Peers `json:"peers"`
}

type entryRecord struct {
	Index   uint64           `json:"index"`
	Term    uint64           `json:"term"`
	Command []byte           `json:"command"`
	Peers   *consensus.Peers `json:"peers"`
}

// batch writes records, and keeps the first error for commit.
type batch struct {
	*pebble.Batch
	err error
}

func (b *batch) fail(err error) {
	if b.err == nil {
		b.err = err
	}
}

func (b *batch) put(key string, record any) {
	body, err := json.Marshal(record)
	b.fail(err)
	b.fail(b.Set([]byte(key), append([]byte{recordVersion}, body...), nil))
}

func (b *batch) remove(key string) { b.fail(b.Delete([]byte(key), nil)) }

func (b *batch) commit(options *pebble.WriteOptions) error {
	if b.err == nil {
		b.err = b.Commit(options)
	}
	return errors.Join(b.err, b.Close())
}

// contents gathers the records of a database, given in the order of their keys.
type contents struct {
	state    vldb.Map
	saved    consensus.Saved
	identity Identity
}

func (c *contents) add(key string, value []byte) error {
	if len(value) == 0 {
		return errors.New("it is empty")
	}
	if value[0] != recordVersion {
		return fmt.Errorf("it has version %d, and this release reads version %d", value[0], recordVersion)
	}
	return c.decode(key, value[1:])
}

func (c *contents) decode(key string, body []byte) error {
	switch table, number, _ := strings.Cut(key, "/"); table {
	case identityKey:
		return json.Unmarshal(body, &c.identity)
	case voteKey:
		return json.Unmarshal(body, (*voteRecord)(&c.saved.Vote))
	case appliedKey:
		var a appliedRecord
		err := json.Unmarshal(body, &a)
		c.saved.Applied, c.saved.Peers = consensus.Position{Index: a.Index, Term: a.Term}, a.Peers
		return err
	case clusterKey:
		return unmarshalWhole(body, &c.state.Cluster)
	case nodeTable:
		return appendRecord(&c.state.Nodes, body)
	case volumeTable:
		return appendRecord(&c.state.Volumes, body)
	case retiredTable:
		return appendRecord(&c.state.Retired, body)
	case addressTable:
		return appendRecord(&c.state.Addresses, body)
	case hostTable:
		return appendRecord(&c.state.Hosts, body)
	case clientTable:
		return appendRecord(&c.state.Clients, body)
	case credentialTable:
		return appendRecord(&c.state.Credentials, body)
	case principalTable:
		return appendRecord(&c.state.Principals, body)
	case scheduleTable:
		return appendRecord(&c.state.Schedules, body)
	case jobTable:
		return appendRecord(&c.state.Jobs, body)
	case historyTable:
		return appendRecord(&c.state.History, body)
	case snapshotTable:
		n, err := strconv.ParseUint(number, 16, 64)
		v := c.state.Volume(cf.VolumeID(n >> 32))
		if err != nil || v == nil {
			return errors.New("it is a snapshot of no volume")
		}
		return appendRecord(&v.Snapshots, body)
	case quotaTable:
		volume, _, _ := strings.Cut(number, "/")
		n, err := strconv.ParseUint(volume, 16, 32)
		v := c.state.Volume(cf.VolumeID(n))
		if err != nil || v == nil {
			return errors.New("it is a quota of no volume")
		}
		return appendRecord(&v.Quotas.Rules, body)
	case logTable:
		var e entryRecord
		err := json.Unmarshal(body, &e)
		position := consensus.Position{Index: e.Index, Term: e.Term}
		c.saved.Entries = append(c.saved.Entries, &consensus.Entry{Position: position, Command: e.Command, Peers: e.Peers})
		return err
	default:
		return errors.New("this release does not know its kind")
	}
}

func appendRecord[T any](list *[]*T, body []byte) error {
	record := new(T)
	*list = append(*list, record)
	return unmarshalWhole(body, record)
}

// unmarshalWhole refuses unknown fields: a copy that skipped a part would differ from the others.
func unmarshalWhole(body []byte, record any) error {
	decoder := json.NewDecoder(bytes.NewReader(body))
	decoder.DisallowUnknownFields()
	return decoder.Decode(record)
}

// index follows the last record.
func (c *contents) index() {
	for _, v := range c.state.Volumes {
		v.SetSnapshots(v.Snapshots)
	}
}
