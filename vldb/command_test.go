package vldb

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/cf"
)

func rule(network string) ExportRule {
	return ExportRule{Clients: []netip.Prefix{netip.MustParsePrefix(network)}, Squash: SquashRoot}
}

func add(name string, edits ...func(*AddVolume)) *AddVolume {
	c := &AddVolume{Name: name, Size: 1 << 30, StripeWidth: 1 << 20, Placement: [][]cf.NodeID{{Founder}}}
	for _, edit := range edits {
		edit(c)
	}
	return c
}

// history uses every kind of command. It leaves volume 1 online, 2 creating and 3 deleting.
var history = []Command{
	&Found{Cluster: "c", ID: [16]byte{1}, Node: "n"},
	&RenameCluster{Name: "lab"},
	&RenameNode{Node: Founder, Name: "n1"},
	&RecordAggregate{Node: Founder, Aggregate: Aggregate{Disks: []string{"/dev/sdb"}}},
	add("first"), add("creating"), add("deleting"), add("gone"),
	&SetState{Volume: 1, State: Online},
	&RenameVolume{Volume: 1, Name: "online"},
	&ResizeVolume{Volume: 1, Size: MaxVolumeSize},
	&SetExports{Volume: 1, Rules: []ExportRule{rule("10.0.0.0/8")}},
	&SetState{Volume: 3, State: Deleting},
	&SetState{Volume: 4, State: Deleting},
	&DropVolume{Volume: 4},
	&AddNode{Name: "n2", Profile: profile(2, 0)},
	admit(2, 1),
	&UpdateNode{Node: 2, Profile: profile(3, 1)},
	&RecordAggregate{Node: 2},
	&StartMove{Member: cf.MemberOf(1, 0), Move: Move{From: 1, To: 2}},
	&EndMove{Member: cf.MemberOf(1, 0), Move: Move{From: 1, To: 2}, Abandoned: true},
	&ReplaceNode{Node: 2},
	&RemoveNode{Node: 3},
	&ConfirmNode{Node: 1},
	&DropNode{Node: 2},
	&RecordFile{Node: Founder, File: "f", Applied: true},
	&SetAddresses{Prefixes: []netip.Prefix{netip.MustParsePrefix("10.0.0.51/24")}},
	&AssignAddress{Addr: netip.MustParseAddr("10.0.0.51"), To: Founder},
	&CreateSnapshot{Submission: Submission{Token: Token{1}, Now: 5}, Volumes: []cf.VolumeID{1}, Name: "s"}, // job 8
	&StartJob{Claim: Claim{Job: 8}},
	&ReportJob{Claim: Claim{Job: 8}, Step: "x"},
	&RecordSnapshot{Claim: Claim{Job: 8}, Attempt: 1, Bytes: []uint64{7}},
	&RenameSnapshot{Volume: 1, Snapshot: 1, Name: "t"},
	&LockSnapshot{Volume: 1, Snapshot: 1, Until: 9},
	&RestoreVolume{Volume: 1, Snapshot: 1},
	&StartJob{Claim: Claim{Job: 9}},
	&CommitRestore{Claim{Job: 9}},
	&EndJob{Claim: Claim{Job: 9}},
	&CloneVolume{Volume: 1, Snapshot: 1, Name: "clone", Exports: []ExportRule{}},
	&StartJob{Claim: Claim{Job: 10}},
	&AddClone{Claim: Claim{Job: 10}},
	&CancelJob{Job: 10},
	&DropVolume{Volume: 5},
	&DeleteSnapshots{Submission: Submission{Now: 9}, Volume: 1, Snapshots: []cf.SnapshotID{1}},
	&SetSchedule{Plan: Plan{ScheduleRule: ScheduleRule{Name: "daily", Keep: 1}, Volumes: []cf.VolumeID{1}}},
	&StartRun{Volume: 1, Name: "daily", Now: 1, Snapshot: "d1"}, // job 13
	&StartJob{Claim: Claim{Job: 13}},
	&RecordSnapshot{Claim: Claim{Job: 13}, Attempt: 2, Bytes: []uint64{7}},
	&EndRun{Volume: 1, Name: "daily"},
	&StartRun{Volume: 1, Name: "daily", Seen: 1, Now: 2, Snapshot: "d2"},
	&StartJob{Claim: Claim{Job: 14}},
	&RecordSnapshot{Claim: Claim{Job: 14}, Attempt: 3, Bytes: []uint64{7}},
	&ExpireSnapshots{DeleteSnapshots{Volume: 1, Snapshots: []cf.SnapshotID{2}}, "daily"},
	&RestoreFile{Volume: 1, Source: cf.Source{Snapshot: 3}, Path: []byte("f")},
	&CancelJob{Job: 16},
	&SetAutodelete{Volume: 1, Autodelete: &Autodelete{Below: Threshold{Percent: 5}}},
	&SetLimits{Volume: 1, Limits: []Limit{{Operations: 100}}},
	&ExpendSnapshot{Volume: 1, Snapshot: 3},
	&SetLabels{Volume: 1, On: true},
	&EditHosts{Put: []Host{host("10.0.0.0/8", "s2:c1/i3")}},
	&RemoveSchedule{Volume: 1, Name: "daily"},
	&SetQuota{Volume: 1, Key: cf.QuotaKey{Kind: cf.UserQuota, ID: 7}, Limits: cf.QuotaLimits{HardFiles: 9}},
	&SetDefaultQuota{Volume: 1, Kind: cf.GroupQuota, Limits: cf.QuotaLimits{SoftBytes: 1 << 20}},
	&SetGrace{Volume: 1, Grace: MinGrace},
	&RemoveQuota{Volume: 1, Key: cf.QuotaKey{Kind: cf.UserQuota, ID: 7}},
	&SetTreeQuota{Volume: 1, Path: []byte("d")}, // job 18
	&StartJob{Claim: Claim{Job: 18}},
	&RecordWalk{Claim: Claim{Job: 18}, Walk: TreeWalk{Kind: MarkTree, Tree: 1, Era: 1}},
	&AttachClient{visitor("a", 1)},
	&SettleClient{Holder: cf.Holder{Client: 1, Turn: 1}},
	&LapseClients{Holders: []cf.Holder{{Client: 1, Turn: 1}}},
	&DismissClients{Holders: []cf.Holder{{Client: 1, Turn: 1}}, OnlyLapsed: true},
	&AddCredential{Credential{Kind: APIToken, Name: "a", Rights: Admin, Verifier: []byte{1}}},
	&AddCredential{Credential{Kind: SSHKey, Name: "a", Rights: Observer, Verifier: []byte{1}}},
	&RemoveCredential{Kind: APIToken, Name: "a"},
	&SetPrincipals{Principals: []Principal{{Name: "b@R", UID: 1, GID: 2}, {Name: "a/x@R"}}},
	&MapPrincipal{Principal{Name: "a@R", UID: 3, GID: 4}},
	&UnmapPrincipal{Name: "b@R"},
}

// after applies a command, and fails if that touches the old map.
func after(t *testing.T, m *Map, c Command) (*Map, error) {
	t.Helper()
	was, _ := json.Marshal(m)
	next, err := m.After(c)
	if is, _ := json.Marshal(m); string(is) != string(was) {
		t.Fatalf("%T changed a published map from %s to %s", c, was, is)
	}
	return next, err
}

func replay(t *testing.T, commands ...Command) *Map {
	t.Helper()
	m := new(Map)
	for _, c := range commands {
		var err error
		if m, err = after(t, m, c); err != nil {
			t.Fatalf("%T: %v", c, err)
		}
	}
	return m
}

func TestCommandsBuildTheMap(t *testing.T) {
	m := replay(t, append(slices.Clone(history), add("gone"))...)
	v := m.VolumeNamed("online")
	if m.Cluster.Name != "lab" || m.Node(Founder).Name != "n1" || v.Size != MaxVolumeSize || v.ExportFor(netip.MustParseAddr("10.1.1.1")) == nil {
		t.Errorf("got cluster %+v, node %+v and volume %+v", m.Cluster, m.Node(Founder), v)
	}
	if id := m.VolumeNamed("gone").ID; id != 6 || m.Volume(4) != nil {
		t.Errorf("a deleted volume's name came back with id %d, want the unused 6", id)
	}
	if len(m.Retired) != 1 || m.RetiredName("first").Volume != 1 {
		t.Errorf("only a volume that was online retires its name, and got %+v", m.Retired)
	}
}

func TestRefusals(t *testing.T) {
	m := replay(t, history...)
	exporting := func(rules ...ExportRule) Command { return add("v", func(c *AddVolume) { c.Exports = rules }) }
	placing := func(placement ...[]cf.NodeID) Command {
		return add("v", func(c *AddVolume) { c.Placement = placement })
	}
	crowd := ExportRule{Clients: slices.Repeat(rule("::/0").Clients, MaxExportClients), Squash: SquashAll}
	for _, test := range []struct {
		command Command
		kind    error
		cause   string
	}{
		{history[0], ErrConflict, `belongs to cluster "lab"`},
		{&RenameNode{Node: 9, Name: "x"}, ErrNotFound, "no node 9"},
		{add(""), ErrInvalid, "needs a name"},
		{add("../x"), ErrInvalid, "cannot name a volume"},
		{add("a\n"), ErrInvalid, `"a\n" cannot name`},
		{add(strings.Repeat("x", MaxName+1)), ErrInvalid, "65 bytes"},
		{add("online"), ErrConflict, "exists"},
		{add("deleting"), ErrConflict, "still deleting"},
		{add("v", func(c *AddVolume) { c.Size = MinVolumeSize - 1 }), ErrInvalid, "between 1 MiB and 1 EiB"},
		{add("v", func(c *AddVolume) { c.StripeWidth = 3 << 20 }), ErrInvalid, "power of two"},
		{add("v", func(c *AddVolume) { c.Root.Mode = 0o10000 }), ErrInvalid, "above 7777"},
		{add("v", func(c *AddVolume) { c.Root.GID = MaxID + 1 }), ErrInvalid, "ids end at"},
		{placing(), ErrInvalid, "at least 1 stripe"},
		{placing([]cf.NodeID{1}, []cf.NodeID{1}), ErrConflict, "2 stripes need 2 D-blades"},
		{placing([]cf.NodeID{1, 2, 3}), ErrConflict, "3 copies need 3 D-blades"},
		{placing([]cf.NodeID{2}), ErrConflict, "node 2 has no disk"},
		{exporting(ExportRule{Hosts: []HostPattern{"Upper.case"}, Squash: SquashRoot}), ErrInvalid, "not a host name"},
		{exporting(ExportRule{Hosts: []HostPattern{"a"}, Security: []Security{Krb5, Krb5}, Squash: SquashRoot}), ErrInvalid, "at most once"},
		{exporting(ExportRule{Hosts: []HostPattern{"a"}, Label: "secret", Squash: SquashRoot}), ErrInvalid, "an export's label"},
		{exporting(ExportRule{Squash: SquashRoot}), ErrInvalid, "at least one client"},
		{exporting(rule("10.0.0.1/8")), ErrInvalid, "plain form"},
		{exporting(rule("::ffff:10.0.0.0/104")), ErrInvalid, "plain form"},
		{exporting(ExportRule{Clients: rule("::/0").Clients}), ErrInvalid, "squashes root, all or none"},
		{exporting(crowd, rule("::/0")), ErrInvalid, "at most 512 clients"},
		{exporting(slices.Repeat([]ExportRule{rule("::/0")}, MaxExportRules+1)...), ErrInvalid, "at most 128 export rules"},
		{&SetState{Volume: 3, State: Online}, ErrConflict, "from deleting to online"},
		{&SetState{Volume: 1, State: Creating}, ErrConflict, "from online to creating"},
		{&DropVolume{Volume: 1}, ErrConflict, "not being deleted"},
		{&DropVolume{Volume: 4}, ErrNotFound, "no longer exists"},
		{&ResizeVolume{Volume: 1, Size: MaxVolumeSize + 1}, ErrInvalid, "between"},
		{&ResizeVolume{Volume: 2, Size: 1 << 30}, ErrConflict, "creating, not online"},
		{&RenameVolume{Volume: 1, Name: "creating"}, ErrConflict, "exists"},
		{&SetExports{Volume: 1}, ErrConflict, "changed meanwhile"},
	} {
		next, err := after(t, m, test.command)
		if next != nil || !errors.Is(err, test.kind) || !strings.Contains(err.Error(), test.cause) {
			t.Errorf("%T: got %v, want a refusal that says %q", test.command, err, test.cause)
		}
	}
	if _, err := new(Map).After(add("v")); !errors.Is(err, ErrConflict) {
		t.Errorf("a volume before the cluster: %v", err)
	}
}

func TestVolumesAreBounded(t *testing.T) {
	m := replay(t, history[:4]...)
	for i := range MaxVolumes {
		var err error
		if m, err = m.After(add(fmt.Sprint("v", i))); err != nil {
			t.Fatal(err)
		}
	}
	if _, err := m.After(add("more")); !errors.Is(err, ErrConflict) {
		t.Errorf("got %v", err)
	}
}

func TestEveryCommandSurvivesTheLog(t *testing.T) {
	kinds := map[reflect.Type]bool{}
	for _, c := range history {
		encoded, err := EncodeCommand(c)
		if err != nil {
			t.Fatal(err)
		}
		if got, err := DecodeCommand(encoded); err != nil || !reflect.DeepEqual(got, c) {
			t.Errorf("%s came back as %+v, %v", encoded, got, err)
		}
		kinds[reflect.TypeOf(c)] = true
	}
	if len(kinds) != len(commandKinds) {
		t.Errorf("the history has %d of the %d kinds", len(kinds), len(commandKinds))
	}
}

func TestCommandsOfALaterReleaseAreNotGuessedAt(t *testing.T) {
	for encoded, cause := range map[string]string{
		`{"version":2,"kind":"drop-node","body":{}}`:         "version 2",
		`{"version":1,"kind":"levitate","body":{}}`:          `"levitate"`,
		`{"version":1,"kind":"drop-node","body":{"also":1}}`: `"also"`,
		`{"version":1`: "malformed",
	} {
		if _, err := DecodeCommand([]byte(encoded)); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%s: got %v, want %s", encoded, err, cause)
		}
	}
}

func TestFormatSize(t *testing.T) {
	for size, want := range map[uint64]string{0: "0 B", 1023: "1023 B", 1536: "1.5 KiB", 100 << 30: "100 GiB", 1<<64 - 1: "16 EiB"} {
		if got := FormatSize(size); got != want {
			t.Errorf("%d: got %s, want %s", size, got, want)
		}
	}
}
