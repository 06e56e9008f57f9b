package sim

import (
	"encoding/binary"
	"fmt"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/tools/history/tree"
	"github.com/sheafnas/sheaf/vldb"
)

// LookupIn finds a name in any directory.
func (cl *Client) LookupIn(dir cf.FileID, name string) (cf.Found, error) {
	return send(cl, func(l *Life, v *vldb.Volume, call *cf.Call, res *cf.Found) error {
		return l.Router.Lookup(v, call, dir, []byte(name), res)
	})
}

// ReadDir returns one page of any directory.
func (cl *Client) ReadDir(dir cf.FileID, page cf.Page) (cf.Listing, error) {
	return send(cl, func(l *Life, v *vldb.Volume, call *cf.Call, res *cf.Listing) error {
		return l.Router.ReadDir(v, call, dir, page, res)
	})
}

// twin returns a client whose next request is a retransmission of this one's next.
func (cl *Client) twin() *Client {
	twin := *cl
	twin.request = new(*cl.request)
	return &twin
}

// treeMount is a tree.Mount that sends each request through a random node, unless it stays.
type treeMount struct {
	*Client
	// echoes is the chance that a change is sent a second time, during the first or long after it.
	echoes  float64
	stays   bool // with its node
	echoing int  // those that have no answer yet
}

const strangerID = 1 << 30

func handleOf(file cf.FileID) tree.Handle {
	return tree.Handle(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, file.Inode), file.Uniquifier))
}

func fileOf(h tree.Handle) cf.FileID {
	return cf.FileID{Inode: binary.BigEndian.Uint64([]byte(h)), Uniquifier: binary.BigEndian.Uint64([]byte(h[8:]))}
}

func treeAttr(a cf.Attr) tree.Attr {
	if !a.Valid() {
		return tree.Attr{File: tree.Some}
	}
	return tree.Attr{File: tree.File(a.UID + 1), IsDir: a.Type == cf.Directory, Mode: uint16(a.Mode), Links: a.Links}
}

func treeEntry(name string, a cf.Attr) tree.Entry {
	return tree.Entry{Name: name, Handle: handleOf(a.ID), Attr: treeAttr(a)}
}

var treeOutcomes = map[cf.Status]tree.Outcome{
	cf.OK: tree.Done, cf.ErrExists: tree.Exists, cf.ErrNotFound: tree.NotFound, cf.ErrNotEmpty: tree.NotEmpty, cf.ErrNotDir: tree.NotDir,
	cf.ErrIsDir: tree.IsDir, cf.ErrInvalid: tree.Invalid, cf.ErrNotOwner: tree.NotPermitted, cf.ErrAccess: tree.Denied, cf.ErrStale: tree.Stale,
}

func (*treeMount) Root() tree.Handle { return handleOf(cf.Root) }

func (m *treeMount) roam() {
	if !m.stays {
		m.node = m.cluster.Rand.IntN(len(m.cluster.Nodes))
	}
}

func (m *treeMount) Do(r tree.Request) (answer tree.Answer, err error) {
	m.roam()
	if m.Caller = (cf.Credentials{}); r.Stranger {
		m.Caller = cf.Credentials{UID: strangerID, GID: strangerID}
	}
	switch r.Kind {
	case tree.GetAttr:
		var attr cf.Attr
		if attr, err = m.GetAttr(fileOf(r.File)); err == nil {
			answer.Attrs = []tree.Attr{treeAttr(attr)}
		}
	case tree.Lookup:
		var found cf.Found
		if found, err = m.LookupIn(fileOf(r.Dir), r.Name); err == nil {
			answer.Entries = []tree.Entry{treeEntry(r.Name, found.File)}
		}
		answer.Attrs = []tree.Attr{treeAttr(found.Dir)}
	case tree.List:
		answer.Entries, err = m.list(fileOf(r.Dir))
	default:
		var res cf.Outcome
		res, err = m.change(r)
		answer.Attrs = []tree.Attr{treeAttr(res.File.After), treeAttr(res.Dir.After), treeAttr(res.ToDir.After)}
		if err == nil && (r.Kind == tree.Mkdir || r.Kind == tree.Create) {
			answer.Entries = []tree.Entry{treeEntry(r.Name, res.File.After)}
		}
	}
	if answer.Outcome = treeOutcomes[cf.StatusOf(err)]; answer.Outcome == "" {
		return answer, err
	}
	return answer, nil
}

func (m *treeMount) list(dir cf.FileID) (entries []tree.Entry, _ error) {
	const entryCost = 256 // so the smallest page has one long name, or two short ones
	page := cf.Page{EntryCost: entryCost, WithAttrs: true, Budget: []int{3 * entryCost, 16 * entryCost, cf.MaxIO}[m.cluster.Rand.IntN(3)]}
	for ; ; m.roam() {
		res, err := m.ReadDir(dir, page)
		if err != nil {
			return entries, err
		}
		for _, e := range res.Entries {
			if e.Cookie <= page.After {
				return nil, fmt.Errorf("cookie %#x follows %#x", e.Cookie, page.After)
			}
			entries, page.After = append(entries, treeEntry(string(e.Name), e.Attr)), e.Cookie
		}
		if res.EOF {
			return entries, nil
		}
		if len(res.Entries) == 0 {
			return nil, fmt.Errorf("the page after %#x is empty, and is not the last", page.After)
		}
	}
}

func changeOf(r tree.Request) cf.Change {
	name, attr := []byte(r.Name), cf.NewAttr{Fields: cf.SetMode | cf.SetUID, Mode: cf.Mode(r.Mode), UID: r.Owner}
	switch r.Kind {
	case tree.Mkdir:
		return &cf.Create{Dir: fileOf(r.Dir), Name: name, Type: cf.Directory, Attr: attr}
	case tree.Create:
		return &cf.Create{Dir: fileOf(r.Dir), Name: name, Type: cf.Regular, Attr: attr}
	case tree.Link:
		return &cf.Link{Dir: fileOf(r.Dir), Name: name, File: fileOf(r.File)}
	case tree.Rename:
		return &cf.Rename{Dir: fileOf(r.Dir), Name: name, ToDir: fileOf(r.ToDir), ToName: []byte(r.To)}
	case tree.Chmod:
		return &cf.SetAttr{File: fileOf(r.File), Attr: cf.NewAttr{Fields: cf.SetMode, Mode: attr.Mode}}
	default:
		return &cf.Remove{Dir: fileOf(r.Dir), Name: name, Directory: r.Kind == tree.Rmdir}
	}
}

func (m *treeMount) change(r tree.Request) (res cf.Outcome, err error) {
	c := m.cluster
	if !c.Chance(m.echoes) {
		return m.Change(changeOf(r))
	}
	twin, answered := m.twin(), c.Outside.NewSignal()
	defer answered.Notify()
	m.echoing++
	c.Outside.Go(func() {
		c.Outside.Sleep(c.Between(0, []time.Duration{10 * time.Millisecond, 2 * time.Second}[c.Rand.IntN(2)]))
		twin.Prefer(c.Nodes[c.Rand.IntN(len(c.Nodes))])
		again, refusal := twin.Change(changeOf(r))
		answered.Wait()
		if m.echoing--; cf.StatusOf(refusal) != cf.StatusOf(err) || r.Owner != 0 && again.File.After.ID != res.File.After.ID {
			c.Fail("%s of %.12q (request %d of client %d) gave %v and %v, and its retransmission %v and %v", r.Kind, r.Name,
				twin.request.Sequence, twin.request.Client[15]-1, res.File.After.ID, err, again.File.After.ID, refusal)
		}
	})
	return m.Change(changeOf(r))
}
