package testbed

import (
	"errors"
	"regexp"
	"strconv"
	"sync"
	"time"

	v3 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv3"

	"github.com/sheafnas/sheaf/tools/mixed"
)

// Mixed mounts a volume through each node, for the mixed load. The caller has to unmount.
func (c *Cluster) Mixed(volume string) (m mixed.Cluster[v3.NfsFh3], unmount func(), err error) {
	var clients []*Client
	unmount = func() {
		for _, client := range clients {
			client.Close()
		}
	}
	for _, n := range c.Nodes {
		client, err := Mount(volume, n.Address)
		if err != nil {
			return m, unmount, err
		}
		clients, m.Mounts = append(clients, client), append(m.Mounts, mixedMount{client})
	}
	m.Together = func(n int, task func(int)) {
		var all sync.WaitGroup
		for i := range n {
			all.Go(func() { task(i) })
		}
		all.Wait()
	}
	m.Work, m.Settle, m.Splitting, m.Residents = c.work, c.awaitQuietLogs, 8000, 1000
	return m, unmount, nil
}

var workSeries = regexp.MustCompile(`(?m)^(\w+)(?:\{.*\bservice="(\w+)".*\})? (\S+)$`)

func (c *Cluster) work() ([]mixed.Work, error) {
	work := make([]mixed.Work, len(c.Nodes))
	for i, n := range c.Nodes {
		text, err := n.scrape()
		if err != nil {
			return nil, err
		}
		for _, series := range workSeries.FindAllStringSubmatch(text, -1) {
			value, err := strconv.ParseFloat(series[3], 64)
			if err != nil {
				return nil, err
			}
			work[i].Count(series[1], series[2], value)
		}
	}
	return work, nil
}

// awaitQuietLogs waits until the nodes log no more than a cluster that is idle may.
func (c *Cluster) awaitQuietLogs() error {
	const idleEntries = 10
	last := -1.0
	return Eventually(func() error {
		time.Sleep(400 * time.Millisecond)
		work, err := c.work()
		before := last
		last = mixed.Run{Nodes: work, Requests: len(c.Nodes)}.PerRequest(mixed.Entries)
		if err == nil && (before < 0 || last-before > idleEntries) {
			err = errors.New("the nodes keep logging")
		}
		return err
	})
}

// mixedMount implements mixed.Mount.
type mixedMount struct{ c *Client }

func (m mixedMount) Root() v3.NfsFh3 { return m.c.Root }

func (m mixedMount) Size(file v3.NfsFh3) (uint64, error) {
	attr, err := m.c.GetAttr(file)
	return attr.Size, err
}

func (m mixedMount) Lookup(dir v3.NfsFh3, name string) (uint64, error) {
	res, err := ask[v3.Lookup3res_NFS3_OK](m.c, Lookup, &v3.Lookup3args{What: v3.Diropargs3{Dir: dir, Name: name}}, v3.ReadLookup3res)
	if attr, ok := res.Resok.ObjAttributes.(*v3.PostOpAttr_TRUE); ok {
		return attr.Attributes.Size, nil
	} else if err != nil {
		return 0, err
	}
	return m.Size(res.Resok.Object)
}

func (m mixedMount) Read(file v3.NfsFh3, offset uint64, length int) ([]byte, error) {
	res, err := m.c.Read(file, offset, uint32(length))
	return res.Data, err
}

func (m mixedMount) Write(file v3.NfsFh3, data []byte) error {
	_, err := m.c.Write(file, 0, data)
	return err
}

func (m mixedMount) Truncate(file v3.NfsFh3, size uint64) error {
	_, err := m.c.Truncate(file, size)
	return err
}

func newHandle(handle v3.PostOpFh3, err error) (v3.NfsFh3, error) {
	if given, ok := handle.(*v3.PostOpFh3_TRUE); ok {
		return given.Handle, nil
	} else if err == nil {
		err = errors.New("the reply has no handle")
	}
	return v3.NfsFh3{}, err
}

func (m mixedMount) Create(dir v3.NfsFh3, name string) (v3.NfsFh3, error) {
	args := &v3.Create3args{Where: v3.Diropargs3{Dir: dir, Name: name}, How: &v3.Createhow3_GUARDED{ObjAttributes: onlySize(&v3.SetSize3_default{})}}
	res, err := ask[v3.Create3res_NFS3_OK](m.c, Create, args, v3.ReadCreate3res)
	return newHandle(res.Resok.Obj, err)
}

func (m mixedMount) Mkdir(dir v3.NfsFh3, name string) (v3.NfsFh3, error) {
	args := &v3.Mkdir3args{Where: v3.Diropargs3{Dir: dir, Name: name}, Attributes: onlySize(&v3.SetSize3_default{})}
	res, err := ask[v3.Mkdir3res_NFS3_OK](m.c, Mkdir, args, v3.ReadMkdir3res)
	return newHandle(res.Resok.Obj, err)
}

func (m mixedMount) Remove(dir v3.NfsFh3, name string) error {
	_, err := ask[v3.Remove3res_NFS3_OK](m.c, Remove, &v3.Remove3args{Object: v3.Diropargs3{Dir: dir, Name: name}}, v3.ReadRemove3res)
	return err
}

func (m mixedMount) Rmdir(dir v3.NfsFh3, name string) error {
	_, err := ask[v3.Rmdir3res_NFS3_OK](m.c, Rmdir, &v3.Rmdir3args{Object: v3.Diropargs3{Dir: dir, Name: name}}, v3.ReadRmdir3res)
	return err
}

func (m mixedMount) Rename(dir v3.NfsFh3, name string, toDir v3.NfsFh3, toName string) error {
	args := &v3.Rename3args{From: v3.Diropargs3{Dir: dir, Name: name}, To: v3.Diropargs3{Dir: toDir, Name: toName}}
	_, err := ask[v3.Rename3res_NFS3_OK](m.c, Rename, args, v3.ReadRename3res)
	return err
}

func (m mixedMount) Link(file, dir v3.NfsFh3, name string) error {
	_, err := ask[v3.Link3res_NFS3_OK](m.c, Link, &v3.Link3args{File: file, Link: v3.Diropargs3{Dir: dir, Name: name}}, v3.ReadLink3res)
	return err
}

func (m mixedMount) List(dir v3.NfsFh3, cookie uint64) (next uint64, err error) {
	args := &v3.Readdirplus3args{Dir: dir, Cookie: cookie, Dircount: mixed.ListBytes, Maxcount: mixed.ListBytes}
	res, err := ask[v3.Readdirplus3res_NFS3_OK](m.c, ReadDirPlus, args, v3.ReadReaddirplus3res)
	for e := res.Resok.Reply.Entries; e != nil && !res.Resok.Reply.Eof; e = e.Nextentry {
		next = e.Cookie
	}
	return next, err
}

func (m mixedMount) Usage() error {
	_, err := ask[v3.Fsstat3res_NFS3_OK](m.c, FSStat, &v3.Fsstat3args{Fsroot: m.c.Root}, v3.ReadFsstat3res)
	return err
}
