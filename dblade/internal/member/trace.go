package member

import (
	"bytes"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// Trace implements cf.Paths. Each answer is a view of its own, so that a miss repeats little.
func (m *Member) Trace(q cf.TraceQuery) (res cf.Traces, err error) {
	c := &cf.Call{Snapshot: q.Snapshot}
	res = cf.Traces{Notes: make([]cf.Note, len(q.Inodes)), Names: make([]cf.Name, len(q.Places))}
	for i := 0; i < len(q.Inodes) && err == nil; i++ {
		err = m.view(c, func(r *wafl.Reader) (err error) {
			res.Notes[i], err = noteAt(r, q.Inodes[i])
			return err
		})
	}
	for i := 0; i < len(q.Places) && err == nil; i++ {
		err = m.view(c, func(r *wafl.Reader) (err error) {
			res.Names[i], err = m.names.nameAt(r, q.Places[i])
			return err
		})
	}
	return res, err
}

func noteAt(r *wafl.Reader, inode uint64) (cf.Note, error) {
	if inode >= wafl.Foreign {
		return cf.Note{}, nil
	}
	var in wafl.Inode
	if err := r.Inode(inode, &in); err != nil || in.Type == 0 {
		return cf.Note{}, inFile(inode, err)
	}
	return noteOf(&in), nil
}

func noteOf(in *wafl.Inode) cf.Note {
	note := cf.Note{
		ID: idOf(in), Type: typeOf(in), Links: in.Links, Parent: in.Parent, Key: in.Entry,
		State: cf.State{Mode: modeOf(in), UID: in.UID, GID: in.GID, Guard: guardIDOf(in), Xattrs: in.XattrsModified},
	}
	if isDir(in) {
		note.Split = splitOf(in)
	} else {
		note.State.Data, note.State.Mtime, note.State.Size = in.Modified, cf.Time(in.Mtime), in.Size()
	}
	return note
}

// nameAt looks in whatever the member has of the directory: all of it, or a part.
func (k *nameKey) nameAt(r *wafl.Reader, at cf.Place) (found cf.Name, err error) {
	if at.Dir.Inode >= wafl.Foreign {
		return found, nil
	}
	var dir wafl.Inode
	if err = r.Inode(at.Dir.Inode, &dir); err == nil && !dir.InUse {
		err = r.Inode(wafl.Foreign+at.Dir.Inode, &dir)
	}
	if err != nil || !isDir(&dir) || dir.Uniquifier != at.Dir.Uniquifier {
		return found, inFile(at.Dir.Inode, err)
	}
	if len(at.Name) > 0 {
		e, err := k.find(r, &dir, at.Name)
		if err != nil || !e.exists() {
			return found, err
		}
		return nameOf(at.Dir, e, at.Name), nil
	}
	err = r.Scan(&dir, at.Key, at.Key, func(key uint64, value []byte) bool {
		e, name := decodeEntry(key, value)
		found = nameOf(at.Dir, e, name)
		return false
	})
	return found, inFile(at.Dir.Inode, err)
}

func nameOf(dir cf.FileID, e entry, name []byte) cf.Name {
	return cf.Name{Place: cf.Place{Dir: dir, Key: e.key, Name: bytes.Clone(name)}, File: e.file, Type: e.kind}
}
