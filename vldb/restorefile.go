package vldb

import (
	"bytes"
	"fmt"

	"github.com/sheafnas/sheaf/cf"
)

// RestoreFile asks for a file of a snapshot to be put at a path of its volume.
type RestoreFile struct {
	Submission
	Volume cf.VolumeID `json:"volume"`
	Source cf.Source   `json:"source"`
	Path   []byte      `json:"path"`
}

func (c *RestoreFile) apply(m *Map) error {
	v, s, err := m.FindSnapshot(c.Volume, c.Source.Snapshot)
	if err != nil {
		return err
	}
	if _, err := SplitPath(c.Path); err != nil {
		return err
	}
	if err := m.checkNotRestoring(v, c.Now); err != nil {
		return err
	}
	subject := JobText(fmt.Sprintf("%s@%s to %q", v.Name, s.Name, c.Path))
	return m.submit(c.Submission, &Job{Kind: FileRestore, Subject: subject, Volumes: []cf.VolumeID{v.ID}, Source: s.ID, File: c.Source.File, Path: c.Path})
}

// SplitPath returns the names in the path of a file, which starts at the root of a volume.
func SplitPath(path []byte) ([][]byte, error) {
	if len(path) > cf.MaxPath {
		return nil, Refuse(ErrInvalid, "the path has %d bytes, and the limit is %d", len(path), cf.MaxPath)
	}
	names := bytes.Split(bytes.TrimPrefix(path, []byte("/")), []byte("/"))
	for _, name := range names {
		switch string(name) {
		case "", ".", "..", ".snapshot":
			return nil, Refuse(ErrInvalid, `%q is not the path of a file from the volume's root: a name in it is empty, ".", ".." or ".snapshot": write it as in alice/notes.txt`, path)
		}
		if len(name) > cf.MaxName || bytes.IndexByte(name, 0) >= 0 {
			return nil, Refuse(ErrInvalid, "a name in %q has a NUL, or more than %d bytes", path, cf.MaxName)
		}
	}
	return names, nil
}
