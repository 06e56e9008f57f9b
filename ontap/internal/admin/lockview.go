package admin

import (
	"cmp"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

var (
	kindNames = map[cf.ClaimKind]string{
		cf.ReadLock: "read-lock", cf.WriteLock: "write-lock", cf.Reservation: "reservation",
		cf.ReadDelegation: "read-delegation", cf.WriteDelegation: "write-delegation",
	}
	useNames = map[cf.Use]string{cf.Reading: "read", cf.Writing: "write", cf.Reading | cf.Writing: "both"}
)

type lockView struct {
	ID      string      `json:"id"`
	Kind    string      `json:"kind"`
	Volume  string      `json:"volume"`
	Path    value.Path  `json:"path"` // empty if none is known
	Inode   uint64      `json:"inode"`
	First   uint64      `json:"first"`
	Last    *uint64     `json:"last"`           // nil for the end, however the file grows
	Deny    string      `json:"deny,omitempty"` // of a reservation
	Client  cf.ClientID `json:"client"`
	Address netip.Addr  `json:"address,omitzero"`
	Owner   opaque      `json:"owner"`
	Since   time.Time   `json:"since"`
}

func viewOfLock(m *vldb.Map, v *vldb.Volume, member cf.MemberID, c *cf.FileClaim) lockView {
	view := lockView{
		ID: lockID(v, member, c.Index), Kind: kindNames[c.Kind], Volume: v.Name, Path: value.Path(c.Path), Inode: c.File.Inode,
		Deny: useNames[c.Deny], Client: c.Holder.Client, Owner: opaque(c.Owner), Since: timeOf(c.Since),
	}
	if c.Kind.IsLock() {
		if view.First = c.First; c.Last != cf.ToTheEnd {
			view.Last = new(c.Last)
		}
	}
	if client := m.Client(c.Holder.Client); client != nil {
		view.Address = client.Address
	}
	return view
}

func (l *lockView) file() string {
	if l.Path == "" {
		return fmt.Sprintf("(inode %d)", l.Inode)
	}
	return l.Path.String()
}

func (l *lockView) extent() string {
	switch {
	case l.Deny != "":
		return "deny-" + l.Deny
	case l.Last == nil:
		return fmt.Sprintf("%d-end", l.First)
	default:
		return fmt.Sprintf("%d-%d", l.First, *l.Last)
	}
}

func (l *lockView) address() string {
	if !l.Address.IsValid() {
		return "-" // this node's map is behind
	}
	return l.Address.String()
}

func (l *lockView) String() string {
	return fmt.Sprintf("the %s of client %d at %s on %s in volume %s", l.Kind, l.Client, l.address(), l.file(), l.Volume)
}

type lockList struct {
	Locks    []lockView `json:"locks"`
	More     bool       `json:"more"`     // than are shown
	Problems []string   `json:"problems"` // of the members that did not answer
}

func (l *lockList) sort() {
	slices.SortStableFunc(l.Locks, func(a, b lockView) int {
		return cmp.Or(cmp.Compare(a.Volume, b.Volume), cmp.Compare(a.Path, b.Path), cmp.Compare(a.Inode, b.Inode), cmp.Compare(a.First, b.First))
	})
}

// Failure implements Verdict.
func (l *lockList) Failure() error {
	if len(l.Problems) == 0 {
		return nil
	}
	return fmt.Errorf("some locks could not be reached: %s\n`sheaf cluster status` shows which nodes are missing", strings.Join(l.Problems, "; "))
}

func (l *lockList) printTable(w io.Writer) {
	rows := [][]any{{"LOCK", "KIND", "RANGE", "CLIENT", "ADDRESS", "SINCE", "OWNER", "PATH"}}
	for _, lock := range l.Locks {
		owner := "-"
		if lock.Owner != "" {
			owner = strconv.Quote(string(lock.Owner)) // always, since a column follows
		}
		rows = append(rows, []any{lock.ID, lock.Kind, lock.extent(), lock.Client, lock.address(), formatTime(lock.Since), owner, lock.file()})
	}
	printTable(w, rows)
}

func (l *lockList) Print(w io.Writer) {
	if len(l.Locks) > 0 {
		l.printTable(w)
	} else if len(l.Problems) == 0 {
		fmt.Fprintln(w, "No such locks are held.")
	}
	if l.More {
		printWarning(w, "there are more: name a volume, --client or --path, or raise --limit")
	}
}

type locksBroken struct {
	Broken int `json:"broken"`
	lockList
}

func (b *locksBroken) Print(w io.Writer) {
	b.printTable(w)
	fmt.Fprintf(w, "Broke %s.\n", plain.Count(b.Broken, "lock", "locks"))
}
