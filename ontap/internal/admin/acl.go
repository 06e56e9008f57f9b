package admin

import (
	"context"
	"fmt"
	"io"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/ontap/internal/value"
)

var aclCommands = []*Command{
	{
		Name: "acl show", Summary: "Show the ACL of a file or directory, as NFSv4 and as POSIX", Example: "home projects/red",
		Privileged: true, Timeout: locksTimeout, action: does((*Service).showACL),
	},
}

type fileACL struct {
	Volume  string     `json:"volume"`
	Path    value.Path `json:"path"`
	UID     uint32     `json:"uid"`
	GID     uint32     `json:"gid"`
	Mode    value.Mode `json:"mode"`
	Stored  bool       `json:"stored"` // or else the entries only repeat the mode
	NFS4    []string   `json:"nfs4"`
	POSIX   []string   `json:"posix"`
	Default []string   `json:"default,omitempty"`
}

func (s *Service) showACL(ctx context.Context, r *pathRequest) (*fileACL, error) {
	v, files, file, err := s.fileAt(ctx, r.Volume, r.Path)
	if err != nil {
		return nil, err
	}
	found, err := files.Guard(file)
	if err != nil {
		return nil, err
	}
	attr, list := &found.Attr, found.Guard.ACL
	view := &fileACL{
		Volume: v.Name, Path: r.Path, UID: attr.UID, GID: attr.GID, Mode: value.Mode(attr.Mode),
		Stored: list != "", NFS4: []string{}, POSIX: list.Access(attr.ACLFile()).Lines(),
	}
	for _, e := range list.List(attr.ACLFile()) {
		view.NFS4 = append(view.NFS4, e.String())
	}
	if defaults, has := list.Default(); has && attr.Type == cf.Directory {
		view.Default = defaults.Lines()
	}
	return view, nil
}

func (a *fileACL) Print(w io.Writer) {
	if fmt.Fprintf(w, "%s  %d:%d  %s\n", a.Mode, a.UID, a.GID, a.Path); !a.Stored {
		fmt.Fprintln(w, "It has no ACL, so these entries repeat its mode.")
	}
	for _, part := range []struct {
		title string
		lines []string
	}{{"NFSv4", a.NFS4}, {"POSIX", a.POSIX}, {"POSIX default", a.Default}} {
		if part.lines != nil {
			fmt.Fprintf(w, "\n%s:\n", part.title)
		}
		for _, line := range part.lines {
			fmt.Fprintf(w, "  %s\n", line)
		}
	}
}
