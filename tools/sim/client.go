package sim

import (
	"errors"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// Client uses a volume as a hard mount does: it sends a request until it is answered.
type Client struct {
	cluster  *Cluster
	request  *cf.RequestID
	node     int
	volume   cf.VolumeID
	snapshot cf.SnapshotID
	Caller   cf.Credentials
	// Avoid, unless nil, is a node to which it sends nothing.
	Avoid *Node
	// LongestWait is that of its slowest request.
	LongestWait time.Duration
	// Holder, unless zero, makes it fail over as in NFSv4.1: in a new turn, which fences its earlier attempts, and with a new request.
	Holder cf.Holder
}

// NewClient returns a client of the first volume, with its own address.
func (c *Cluster) NewClient(number int) *Client {
	return &Client{cluster: c, request: &cf.RequestID{Client: [16]byte{15: byte(number + 1)}}, node: number % len(c.Nodes), volume: c.Volume().ID}
}

// In returns another mount of the same client: of a volume, or unless that is zero, of one of its snapshots.
func (cl *Client) In(volume cf.VolumeID, snapshot cf.SnapshotID) *Client {
	return &Client{cluster: cl.cluster, request: cl.request, node: cl.node, Caller: cl.Caller, Avoid: cl.Avoid, volume: volume, snapshot: snapshot}
}

// Prefer has the client's next requests go to a node.
func (cl *Client) Prefer(n *Node) { cl.node = int(n.ID) - 1 }

// send gives each attempt a result of its own.
func send[R any](cl *Client, attempt func(*Life, *vldb.Volume, *cf.Call, *R) error) (R, error) {
	c, began := cl.cluster, cl.cluster.Now()
	cl.request.Sequence++
	for request := *cl.request; ; cl.node = c.Rand.IntN(len(c.Nodes)) {
		var res R
		var err error
		n := c.Nodes[cl.node]
		if n == cl.Avoid {
			continue
		}
		call := cf.Call{Caller: cl.Caller, Snapshot: cl.snapshot, Request: request, Holder: cl.Holder}
		answered := c.On(n, c.RetransmitAfter, func(l *Life) {
			err = l.Router.Persist(5*time.Second, nil, func() error {
				v, err := n.Map().OnlineVolume(cl.volume)
				if err == nil {
					return attempt(l, v, new(call), &res)
				}
				if _, err := c.DB.truth.OnlineVolume(cl.volume); err != nil {
					return cf.ErrStale
				}
				return cf.ErrUnavailable // its map is behind
			})
		})
		if answered && !errors.Is(err, cf.ErrUnavailable) {
			cl.LongestWait = max(cl.LongestWait, c.Now()-began)
			return res, err
		}
		if cl.Holder.Client != 0 {
			cl.Holder.Turn++
			cl.request.Sequence++
			request = *cl.request
		}
		c.Outside.Sleep(time.Millisecond)
	}
}

// Change sends a change of names or attributes.
func (cl *Client) Change(change cf.Change) (cf.Outcome, error) {
	return send(cl, func(l *Life, v *vldb.Volume, call *cf.Call, res *cf.Outcome) error {
		return l.Router.Change(v, call, change, false, res)
	})
}

func sendHome[R any](cl *Client, file cf.FileID, op func(cf.Blade, *cf.Call, *R) error) (R, error) {
	return send(cl, func(l *Life, v *vldb.Volume, call *cf.Call, res *R) error {
		return l.Router.AtHome(v, call, file, func(b cf.Blade) error { return op(b, call, res) })
	})
}

// Create makes a file in the root directory.
func (cl *Client) Create(name string) (cf.FileID, error) {
	res, err := cl.Change(&cf.Create{Dir: cf.Root, Name: []byte(name), Type: cf.Regular})
	return res.File.After.ID, err
}

// Remove takes a name out of the root directory.
func (cl *Client) Remove(name string) error {
	_, err := cl.Change(&cf.Remove{Dir: cf.Root, Name: []byte(name)})
	return err
}

// Truncate sets a file's size.
func (cl *Client) Truncate(file cf.FileID, size uint64) (cf.Attr, error) {
	res, err := cl.Change(&cf.SetAttr{File: file, Attr: cf.NewAttr{Fields: cf.SetSize, Size: size}})
	return res.File.After, err
}

// Lookup finds a name in the root directory.
func (cl *Client) Lookup(name string) (cf.FileID, error) {
	res, err := cl.LookupIn(cf.Root, name)
	return res.File.ID, err
}

// Rename renames within the root directory.
func (cl *Client) Rename(name, to string) error {
	_, err := cl.Change(&cf.Rename{Dir: cf.Root, Name: []byte(name), ToDir: cf.Root, ToName: []byte(to)})
	return err
}

// List returns the names in the root directory.
func (cl *Client) List() (names []string, err error) {
	for page := (cf.Page{After: 2, Budget: cf.MaxIO}); ; {
		res, err := cl.ReadDir(cf.Root, page)
		for _, entry := range res.Entries {
			names, page.After = append(names, string(entry.Name)), entry.Cookie
		}
		if err != nil || res.EOF {
			return names, err
		}
	}
}

// GetAttr returns a file's attributes.
func (cl *Client) GetAttr(file cf.FileID) (cf.Attr, error) {
	return send(cl, func(l *Life, v *vldb.Volume, call *cf.Call, res *cf.Attr) error {
		return l.Router.GetAttr(v, call, file, res)
	})
}

// Write stores all of data, or fails.
func (cl *Client) Write(file cf.FileID, offset uint64, data []byte) (attr cf.Attr, err error) {
	type written struct {
		cf.Outcome
		count int
	}
	for len(data) > 0 && err == nil {
		var res written
		at, rest := offset, data
		res, err = send(cl, func(l *Life, v *vldb.Volume, call *cf.Call, res *written) error {
			op := &cf.Write{File: file, Offset: at, Data: rest}
			err := l.Router.Write(v, call, op, &res.Outcome)
			res.count = len(op.Data)
			return err
		})
		attr, offset, data = res.File.After, offset+uint64(res.count), data[res.count:]
	}
	return attr, err
}

// Read returns up to cf.MaxIO bytes.
func (cl *Client) Read(file cf.FileID, offset uint64, length int) ([]byte, cf.Data, error) {
	type read struct {
		cf.Data
		buf []byte
	}
	res, err := send(cl, func(l *Life, v *vldb.Volume, call *cf.Call, res *read) error {
		res.buf = make([]byte, length)
		for i := range res.buf {
			res.buf[i] = 0xee // a hole must be cleared, not left
		}
		return l.Router.Read(v, call, file, offset, res.buf, &res.Data)
	})
	return res.buf[:res.Count], res.Data, err
}

// Usage returns the space of the volume.
func (cl *Client) Usage() (cf.Usage, error) {
	return send(cl, func(l *Life, v *vldb.Volume, _ *cf.Call, res *cf.Usage) (err error) {
		*res, err = l.Router.Usage(v, nil)
		return err
	})
}
