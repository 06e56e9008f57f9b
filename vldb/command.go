package vldb

import (
	"bytes"
	"encoding/json"
	"fmt"
	"reflect"
	"slices"

	"github.com/sheafnas/sheaf/cf"
)

// Database is a Source that can be changed.
type Database interface {
	Source
	// Commit returns the map that a command made, once the command is durable.
	// After a refusal or ErrNoQuorum nothing has changed. After any other error, it may have.
	Commit(c Command) (*Map, error)
}

// ErrNoQuorum means that no leader could be reached, and that nothing was changed.
var ErrNoQuorum error = &cf.RemoteError{
	Status: cf.ErrUnavailable,
	Text:   "the cluster has no quorum, so nothing was changed: `sheaf cluster status` shows which nodes are missing",
}

// Command is one change of the map.
type Command interface {
	// apply edits a shallow copy of the map, which is thrown away after an error.
	apply(m *Map) error
}

// After returns the map that a command makes of m, or the reason to refuse it.
// The new map shares what did not change with m, and may point into the command.
func (m *Map) After(c Command) (*Map, error) {
	if _, founding := c.(*Found); !founding && !m.Cluster.Founded() {
		return nil, Refuse(ErrConflict, "the cluster has not been founded")
	}
	if r, ok := c.(Request); ok && r.Stamp().Token != (Token{}) && m.JobWith(r.Stamp().Token) != nil {
		return m, nil
	}
	next := *m
	if err := c.apply(&next); err != nil {
		return nil, err
	}
	if !slices.Equal(m.Volumes, next.Volumes) && !slices.EqualFunc(m.online(), next.online(), exportedAlike) {
		next.Cluster.Exported++
	}
	return &next, nil
}

func (m *Map) online() []*Volume {
	return slices.DeleteFunc(slices.Clone(m.Volumes), func(v *Volume) bool { return v.State != Online })
}

func exportedAlike(a, b *Volume) bool {
	return a == b || a.ID == b.ID && a.Name == b.Name && SameExports(a.Exports, b.Exports)
}

const commandVersion = 1

// commandKinds holds the names under which commands stand in logs: never change one.
var commandKinds = map[string]reflect.Type{
	"found":            reflect.TypeFor[Found](),
	"rename-cluster":   reflect.TypeFor[RenameCluster](),
	"rename-node":      reflect.TypeFor[RenameNode](),
	"record-aggregate": reflect.TypeFor[RecordAggregate](),
	"add-node":         reflect.TypeFor[AddNode](),
	"admit-node":       reflect.TypeFor[AdmitNode](),
	"confirm-node":     reflect.TypeFor[ConfirmNode](),
	"update-node":      reflect.TypeFor[UpdateNode](),
	"remove-node":      reflect.TypeFor[RemoveNode](),
	"replace-node":     reflect.TypeFor[ReplaceNode](),
	"drop-node":        reflect.TypeFor[DropNode](),
	"start-move":       reflect.TypeFor[StartMove](),
	"end-move":         reflect.TypeFor[EndMove](),
	"record-file":      reflect.TypeFor[RecordFile](),
	"add-volume":       reflect.TypeFor[AddVolume](),
	"set-state":        reflect.TypeFor[SetState](),
	"drop-volume":      reflect.TypeFor[DropVolume](),
	"resize-volume":    reflect.TypeFor[ResizeVolume](),
	"rename-volume":    reflect.TypeFor[RenameVolume](),
	"set-exports":      reflect.TypeFor[SetExports](),
	"set-labels":       reflect.TypeFor[SetLabels](),
	"edit-hosts":       reflect.TypeFor[EditHosts](),
	"set-schedule":     reflect.TypeFor[SetSchedule](),
	"remove-schedule":  reflect.TypeFor[RemoveSchedule](),
	"start-run":        reflect.TypeFor[StartRun](),
	"end-run":          reflect.TypeFor[EndRun](),
	"expire-snapshots": reflect.TypeFor[ExpireSnapshots](),
	"set-autodelete":   reflect.TypeFor[SetAutodelete](),
	"set-limits":       reflect.TypeFor[SetLimits](),
	"expend-snapshot":  reflect.TypeFor[ExpendSnapshot](),
	"set-addresses":    reflect.TypeFor[SetAddresses](),
	"assign-address":   reflect.TypeFor[AssignAddress](),
	"attach-client":    reflect.TypeFor[AttachClient](),
	"settle-client":    reflect.TypeFor[SettleClient](),
	"lapse-clients":    reflect.TypeFor[LapseClients](),
	"dismiss-clients":  reflect.TypeFor[DismissClients](),
	"create-snapshot":  reflect.TypeFor[CreateSnapshot](),
	"record-snapshot":  reflect.TypeFor[RecordSnapshot](),
	"delete-snapshots": reflect.TypeFor[DeleteSnapshots](),
	"rename-snapshot":  reflect.TypeFor[RenameSnapshot](),
	"lock-snapshot":    reflect.TypeFor[LockSnapshot](),
	"clone-volume":     reflect.TypeFor[CloneVolume](),
	"add-clone":        reflect.TypeFor[AddClone](),
	"restore-volume":   reflect.TypeFor[RestoreVolume](),
	"restore-file":     reflect.TypeFor[RestoreFile](),
	"commit-restore":   reflect.TypeFor[CommitRestore](),
	"start-job":        reflect.TypeFor[StartJob](),
	"report-job":       reflect.TypeFor[ReportJob](),
	"end-job":          reflect.TypeFor[EndJob](),
	"cancel-job":       reflect.TypeFor[CancelJob](),

	"set-quota":         reflect.TypeFor[SetQuota](),
	"set-default-quota": reflect.TypeFor[SetDefaultQuota](),
	"set-tree-quota":    reflect.TypeFor[SetTreeQuota](),
	"set-grace":         reflect.TypeFor[SetGrace](),
	"remove-quota":      reflect.TypeFor[RemoveQuota](),
	"record-walk":       reflect.TypeFor[RecordWalk](),

	"add-credential":    reflect.TypeFor[AddCredential](),
	"remove-credential": reflect.TypeFor[RemoveCredential](),

	"map-principal":   reflect.TypeFor[MapPrincipal](),
	"unmap-principal": reflect.TypeFor[UnmapPrincipal](),
	"set-principals":  reflect.TypeFor[SetPrincipals](),
}

type envelope struct {
	Version int             `json:"version"`
	Kind    string          `json:"kind"`
	Body    json.RawMessage `json:"body"`
}

// EncodeCommand returns a command as it stands in the log.
func EncodeCommand(c Command) ([]byte, error) {
	body, err := json.Marshal(c)
	if err != nil {
		return nil, err
	}
	if len(body) > MaxCommand {
		return nil, Refuse(ErrInvalid, "the change takes %d bytes, and the limit is %d", len(body), MaxCommand)
	}
	for kind, t := range commandKinds {
		if t == reflect.TypeOf(c).Elem() {
			return json.Marshal(envelope{Version: commandVersion, Kind: kind, Body: body})
		}
	}
	return nil, fmt.Errorf("the command %T has no name in the log", c)
}

// DecodeCommand reads a logged command. It fails on anything that it does not
// know, because a copy that skipped a part would differ from the others.
func DecodeCommand(data []byte) (Command, error) {
	var e envelope
	if err := json.Unmarshal(data, &e); err != nil {
		return nil, fmt.Errorf("malformed command: %w", err)
	}
	if e.Version != commandVersion {
		return nil, fmt.Errorf("the command has version %d, and this release reads version %d", e.Version, commandVersion)
	}
	t, known := commandKinds[e.Kind]
	if !known {
		return nil, fmt.Errorf("this release does not know the command %q", e.Kind)
	}
	c, _ := reflect.TypeAssert[Command](reflect.New(t))
	decoder := json.NewDecoder(bytes.NewReader(e.Body))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(c); err != nil {
		return nil, fmt.Errorf("malformed command %q: %w", e.Kind, err)
	}
	return c, nil
}
