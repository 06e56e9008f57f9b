package config

import (
	"cmp"
	"fmt"
	"os"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/sheafnas/sheaf/nblade/names"
)

const (
	minDirectoryTTL = time.Second
	maxDirectoryTTL = 24 * time.Hour
)

// Directory says where users, groups and host names come from. The zero value is the machine's own services.
type Directory struct {
	Passwd  string `json:"passwd,omitempty"` // these are absolute paths
	Group   string `json:"group,omitempty"`
	Hosts   string `json:"hosts,omitempty"`
	Witness string `json:"witness,omitempty"`
	TTL     int    `json:"ttl_seconds,omitempty"`
}

func (r *reader) directory(n *yaml.Node, d *Directory) {
	file := func(field *string, of string) setting {
		return r.scalar(func(text string) (err error) {
			*field, err = r.fullPath(text, "a file like /etc/"+of)
			return err
		})
	}
	before := len(r.problems)
	r.settings(n, "directory", map[string]setting{
		"passwd": file(&d.Passwd, "passwd"),
		"group":  file(&d.Group, "group"),
		"hosts":  file(&d.Hosts, "hosts"),
		"witness": r.scalar(func(text string) error {
			if d.Witness = text; !names.IsAccountName(text) {
				return fmt.Errorf("%.60q is not the name of a user", text)
			}
			return nil
		}),
		"ttl": r.scalar(func(text string) error {
			ttl, err := time.ParseDuration(text)
			if err != nil || ttl < minDirectoryTTL || ttl > maxDirectoryTTL || ttl%time.Second != 0 {
				return fmt.Errorf("%.60q is not a whole number of seconds from 1s to 24h, such as 5m", text)
			}
			d.TTL = int(ttl / time.Second)
			return nil
		}),
	})
	if len(r.problems) == before && (d.Passwd == "") != (d.Group == "") {
		r.fail(n, "passwd and group go together: give both files, or neither")
	}
	if len(r.problems) == before && d.Passwd != "" && d.Witness != "" {
		r.fail(n, "a witness is for getent, and with passwd and group that is not asked: remove the witness, or the files")
	}
}

func (d Directory) yaml() string {
	var keys []string
	for _, key := range [][2]string{{"passwd", d.Passwd}, {"group", d.Group}, {"hosts", d.Hosts}, {"witness", d.Witness}} {
		if key[1] != "" {
			keys = append(keys, fmt.Sprintf("%s: %q", key[0], key[1]))
		}
	}
	if d.TTL != 0 {
		keys = append(keys, fmt.Sprintf("ttl: %ds", d.TTL))
	}
	if len(keys) == 0 {
		return ""
	}
	return "directory: {" + strings.Join(keys, ", ") + "}\n"
}

// Names returns the settings for an N-blade, if this user can read their files.
func (d Directory) Names() (names.Config, error) {
	c := names.Config{Passwd: d.Passwd, Group: d.Group, Witness: d.Witness, TTL: cmp.Or(time.Duration(d.TTL)*time.Second, names.DefaultTTL)}
	if d.Hosts != "" {
		c.Resolver = names.HostsFile(d.Hosts)
	}
	for _, path := range []string{d.Passwd, d.Group, d.Hosts} {
		if path == "" {
			continue
		}
		file, err := os.Open(path)
		if err != nil {
			return c, fmt.Errorf("%w: let this user read the file, or correct its path under directory", err)
		}
		file.Close()
	}
	return c, nil
}
