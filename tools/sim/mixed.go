package sim

import (
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/tools/mixed"
	"github.com/sheafnas/sheaf/vldb"
)

// PlayMixed prepares the mixed load on a cluster with a member for each node, and lends it out.
func PlayMixed(w *World, nodes int, use func(*mixed.Load[cf.FileID]) error) error {
	shape := Shape{Nodes: nodes, Volumes: 1, Stripes: nodes, Copies: 3, VolumeBytes: 1 << 40, DiskBytes: []uint64{512 << 20}, LogWindow: 4 << 20, SplitBlocks: 4}
	if nodes < shape.Copies {
		shape.Copies = 1
	}
	return Play(w, shape, func(c *Cluster) {
		m := mixed.Cluster[cf.FileID]{
			Together:  func(n int, task func(int)) { sched.Each(c.Outside, n, task) },
			Settle:    func() error { c.Outside.Sleep(time.Second); return nil },
			Work:      c.work,
			Splitting: 600, Residents: 100,
		}
		for i := range nodes {
			m.Mounts = append(m.Mounts, mixedMount{c.NewClient(i)})
		}
		load, err := mixed.Prepare(m)
		c.Must(err)
		c.Must(use(load))
	})
}

func (c *Cluster) work() ([]mixed.Work, error) {
	work := make([]mixed.Work, len(c.Nodes))
	for i, n := range c.Nodes {
		families, err := n.Metrics.Gather()
		if err != nil {
			return nil, err
		}
		for _, family := range families {
			for _, series := range family.GetMetric() {
				var service string
				for _, label := range series.GetLabel() {
					if label.GetName() == "service" {
						service = label.GetValue()
					}
				}
				work[i].Count(family.GetName(), service, series.GetCounter().GetValue())
			}
		}
	}
	return work, nil
}

// mixedMount implements mixed.Mount.
type mixedMount struct{ cl *Client }

func (m mixedMount) Root() cf.FileID { return cf.Root }

func (m mixedMount) Size(file cf.FileID) (uint64, error) {
	attr, err := m.cl.GetAttr(file)
	return attr.Size, err
}

func (m mixedMount) Lookup(dir cf.FileID, name string) (uint64, error) {
	res, err := m.cl.LookupIn(dir, name)
	return res.File.Size, err
}

func (m mixedMount) Read(file cf.FileID, offset uint64, length int) ([]byte, error) {
	data, _, err := m.cl.Read(file, offset, length)
	return data, err
}

func (m mixedMount) Write(file cf.FileID, data []byte) error {
	_, err := m.cl.Write(file, 0, data)
	return err
}

func (m mixedMount) Truncate(file cf.FileID, size uint64) error {
	_, err := m.cl.Truncate(file, size)
	return err
}

func (m mixedMount) make(dir cf.FileID, name string, kind cf.FileType) (cf.FileID, error) {
	res, err := m.cl.Change(&cf.Create{Dir: dir, Name: []byte(name), Type: kind})
	return res.File.After.ID, err
}

func (m mixedMount) change(change cf.Change) error {
	_, err := m.cl.Change(change)
	return err
}

func (m mixedMount) Create(dir cf.FileID, name string) (cf.FileID, error) {
	return m.make(dir, name, cf.Regular)
}

func (m mixedMount) Mkdir(dir cf.FileID, name string) (cf.FileID, error) {
	return m.make(dir, name, cf.Directory)
}

func (m mixedMount) Remove(dir cf.FileID, name string) error {
	return m.change(&cf.Remove{Dir: dir, Name: []byte(name)})
}

func (m mixedMount) Rmdir(dir cf.FileID, name string) error {
	return m.change(&cf.Remove{Dir: dir, Name: []byte(name), Directory: true})
}

func (m mixedMount) Rename(dir cf.FileID, name string, toDir cf.FileID, toName string) error {
	return m.change(&cf.Rename{Dir: dir, Name: []byte(name), ToDir: toDir, ToName: []byte(toName)})
}

func (m mixedMount) Link(file, dir cf.FileID, name string) error {
	return m.change(&cf.Link{File: file, Dir: dir, Name: []byte(name)})
}

func (m mixedMount) List(dir cf.FileID, cookie uint64) (uint64, error) {
	const entryCost = 160 // as in READDIRPLUS
	page := cf.Page{After: cookie, Budget: mixed.ListBytes, EntryCost: entryCost, WithAttrs: true}
	res, err := m.cl.ReadDir(dir, page)
	if err != nil || res.EOF {
		return 0, err
	}
	return res.Entries[len(res.Entries)-1].Cookie, nil
}

func (m mixedMount) Usage() error {
	_, err := send(m.cl, func(l *Life, v *vldb.Volume, _ *cf.Call, res *cf.Usage) (err error) {
		*res, err = l.Router.RecentUsage(v)
		return err
	})
	return err
}
