package holders

import (
	"context"
	"errors"
	"slices"

	"github.com/sheafnas/sheaf/cf"
)

// Bounds of the files that are open, each counted once for each client.
const (
	MaxClientFiles = 1 << 16
	MaxFiles       = 1 << 20
)

// The reasons why Open fails.
var (
	ErrTooManyOpens = errors.New("too many files are open")
	ErrEnded        = errors.New("the client has ended")
)

// opener counts one client's opens of one file.
type opener struct {
	client        *Client
	reads, writes int
}

func (o *opener) add(use cf.Use, n int) {
	if use&cf.Reading != 0 {
		o.reads += n
	}
	if use&cf.Writing != 0 {
		o.writes += n
	}
}

func (o *opener) use() (use cf.Use) {
	if o.reads > 0 {
		use |= cf.Reading
	}
	if o.writes > 0 {
		use |= cf.Writing
	}
	return use
}

// Open counts each of some uses of a file once more. It comes before cf.Claims.Open, so
// that a home which has let the open in finds it here.
func (c *Client) Open(file cf.FileRef, use cf.Use) error {
	t := c.table
	t.mu.Lock()
	defer t.mu.Unlock()
	o := c.opens[file]
	switch {
	case c.Ending() != 0:
		return ErrEnded
	case o != nil || use == 0:
	case len(c.opens) >= MaxClientFiles || t.opens >= MaxFiles:
		return ErrTooManyOpens
	default:
		if t.files[file.Volume] == nil {
			t.files[file.Volume] = map[cf.FileID][]*opener{}
		}
		o = &opener{client: c}
		c.opens[file], t.files[file.Volume][file.File] = o, append(t.files[file.Volume][file.File], o)
		t.opens++
	}
	o.add(use, 1)
	return nil
}

// Close takes back some or all of the uses of an Open.
func (c *Client) Close(file cf.FileRef, use cf.Use) {
	c.table.mu.Lock()
	defer c.table.mu.Unlock()
	if o := c.opens[file]; o != nil {
		if o.add(use, -1); o.use() == 0 {
			c.table.forget(c, file)
		}
	}
}

// OpenFiles counts the files that the client has open.
func (c *Client) OpenFiles() int {
	c.table.mu.Lock()
	defer c.table.mu.Unlock()
	return len(c.opens)
}

func (t *Table) forget(c *Client, file cf.FileRef) {
	files := t.files[file.Volume]
	if files[file.File] = slices.DeleteFunc(files[file.File], func(o *opener) bool { return o.client == c }); len(files[file.File]) == 0 {
		delete(files, file.File)
	}
	delete(c.opens, file)
	t.opens--
}

// Openers implements cf.Holders.
func (t *Table) Openers(_ context.Context, q cf.OpenQuery) (cf.Openers, error) {
	answer, expired := t.openers(q)
	if len(expired) == 0 {
		return answer, nil
	}
	err := t.expel(expired)
	answer, _ = t.openers(q)
	return answer, err
}

func (t *Table) openers(q cf.OpenQuery) (answer cf.Openers, expired []cf.Holder) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, o := range t.files[q.Volume][q.File] {
		if o.client.record.ID == q.Except {
			continue
		}
		if answer.Use |= o.use(); o.use()&q.Contest != 0 && o.client.silentFor(t.config.Lease) {
			expired = append(expired, o.client.Holder())
		}
	}
	answer.Doubt = t.inDoubt()
	return answer, expired
}

// OpenFiles implements cf.Holders. A page is a range of hashes, which files keep while others come and go.
func (t *Table) OpenFiles(_ context.Context, q cf.OpenFilesQuery) (page cf.OpenFiles, err error) {
	const hashes, pageSize = 256, 1 << 15
	t.mu.Lock()
	defer t.mu.Unlock()
	files := t.files[q.Volume]
	end := q.From + max(hashes*pageSize/max(len(files), 1), 1)
	for file := range files {
		if hash := int(file.Inode * 0x9e3779b97f4a7c15 >> 56); q.From <= hash && hash < end {
			page.Inodes = append(page.Inodes, file.Inode)
		}
	}
	if page.Doubt = t.inDoubt(); end < hashes {
		page.Next = end
	}
	if len(files) == 0 {
		delete(t.files, q.Volume)
	}
	return page, nil
}

// inDoubt reports whether any client is reclaiming, or the map has one here that the table lacks.
// The first matters because the home's map may be behind ours, and think it is still here.
func (t *Table) inDoubt() bool {
	if !t.serves() {
		return true // after a restart, its map may not have the clients that were here yet
	}
	m := t.Map()
	if census := t.censuses.Of(m); census != t.doubted {
		t.doubted, t.doubt = census, census.Reclaiming || slices.ContainsFunc(m.Clients, t.hasLost)
	}
	return t.doubt
}
