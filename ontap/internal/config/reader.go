package config

import (
	"encoding"
	"fmt"
	"maps"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/ontap/internal/value"
)

// reader walks a document and gathers its problems.
type reader struct {
	path     string
	folder   string   // at which relative paths start
	text     []string // the file's lines
	dblades  int      // in the file, once its nodes are read
	zone     string   // of the schedules that name none
	listed   []listedSchedule
	problems []error
	runes    map[int][]rune // of text, by line
	spent    int            // bytes of values
}

func (r *reader) place(line int) string { return fmt.Sprintf("%s:%d", plain.Line(r.path), line) }

func (r *reader) failAt(line int, format string, args ...any) {
	if !r.exhausted() {
		r.problems = append(r.problems, fmt.Errorf("%s: %s", r.place(line), fmt.Sprintf(format, args...)))
	}
}

func (r *reader) fail(n *yaml.Node, format string, args ...any) { r.failAt(n.Line, format, args...) }

func (r *reader) exhausted() bool { return len(r.problems) >= maxProblems || r.spent > maxValueBytes }

// A setting reads the value of one key.
type setting func(key string, n *yaml.Node)

// settings reads a mapping.
func (r *reader) settings(n *yaml.Node, of string, known map[string]setting) {
	if n = resolve(n); n.Kind != yaml.MappingNode {
		r.notSettings(n, of, known)
		return
	}
	seen := map[string]int{} // the line of each key
	for i := 0; i < len(n.Content) && !r.exhausted(); i += 2 {
		key := resolve(n.Content[i])
		switch read := known[key.Value]; {
		case read == nil:
			r.unknownKey(key, of, known)
		case seen[key.Value] != 0:
			r.fail(key, "%q is given twice, here and in line %d: remove one, or start a new item with a dash", key.Value, seen[key.Value])
		default:
			seen[key.Value] = key.Line
			read(key.Value, resolve(n.Content[i+1]))
		}
	}
}

func (r *reader) notSettings(n *yaml.Node, of string, known map[string]setting) {
	if parts := missingSpace.FindStringSubmatch(n.Value); parts != nil && known[parts[1]] != nil {
		r.fail(n, "a key needs a colon and a space (did you mean %q?)", parts[1]+": "+parts[3])
		return
	}
	r.fail(n, "%s is written as key: value, with the keys %s", of, keyList(known))
}

// otherWords maps the words of other NFS servers, and likely guesses, to ours.
var otherWords = map[string]string{
	"no_root_squash": "root_squash: false", "read_only": "access: ro", "readonly": "access: ro",
	"ro": "access: ro", "rw": "access: rw", "squash": "root_squash", "hosts": "clients", "network": "clients",
	"secure": "reserved_ports: true", "insecure": "reserved_ports: false", "manage_gids": "server_groups: true", "xprtsec": "tls", "security": "sec",
	"replicas": "copies", "quota": "quotas", "capacity": "size", "uid": "owner", "gid": "owner", "permissions": "mode",
	"ip": "address", "host": "address", "listen": "address", "addr": "address", "memory": "cache", "cache_size": "cache",
	"secret": "secret_file", "vip": "floating", "vips": "floating",
	"zone": "time_zone", "tz": "time_zone", "retain": "keep", "retention": "keep", "count": "keep", "time": "at", "on": "day",
	"threshold": "below", "schedule": "snapshots", "schedules": "snapshots",
}

// homes says under which key a setting belongs, for one that is indented wrongly.
var homes = map[string]string{
	"address": "nodes", "role": "nodes", "disks": "nodes", "cache": "nodes", "ports": "nodes",
	"size": "volumes", "stripes": "volumes", "stripe_width": "volumes", "copies": "volumes",
	"mode": "volumes", "owner": "volumes", "exports": "volumes", "snapshots": "volumes", "autodelete": "volumes",
	"limits": "volumes", "ops": "limits", "together": "limits",
	"labels": "volumes", "quotas": "volumes", "cron": "schedules", "every": "schedules",
	"clients": "exports", "access": "exports", "root_squash": "exports", "all_squash": "exports",
	"anon_uid": "exports", "anon_gid": "exports", "sec": "exports", "reserved_ports": "exports", "server_groups": "exports",
}

func (r *reader) unknownKey(key *yaml.Node, of string, known map[string]setting) {
	meant := plain.Closest(key.Value, slices.Sorted(maps.Keys(known)))
	if other := otherWords[key.Value]; known[strings.Split(other, ":")[0]] != nil {
		meant = other
	}
	if parts := missingSpace.FindStringSubmatch(key.Value); parts != nil && known[parts[1]] != nil {
		meant = parts[1] + ": " + parts[3]
	}
	switch home := homes[key.Value]; {
	case known["snapshots"] != nil && slices.Contains([]string{"hourly", "daily", "weekly"}, key.Value):
		r.fail(key, "%q is not a key of %s: indent it under \"snapshots\"", key.Value, of)
	case home != "":
		r.fail(key, "%q is not a key of %s: indent it under an item of %q", key.Value, of, home)
	case meant != "":
		r.fail(key, "unknown key %.40q in %s (did you mean %q?)", key.Value, of, meant)
	default:
		r.fail(key, "unknown key %.40q in %s, whose keys are %s", key.Value, of, keyList(known))
	}
}

func keyList(known map[string]setting) string {
	return strings.Join(slices.Sorted(maps.Keys(known)), ", ")
}

// items reads a list of at most limit items. One item needs no dash, and no value is no items.
func (r *reader) items(key string, n *yaml.Node, limit int) []*yaml.Node {
	switch {
	case isEmpty(n):
		return nil
	case n.Kind != yaml.SequenceNode:
		return []*yaml.Node{n}
	case len(n.Content) > limit:
		r.fail(n.Content[limit], "%s: this is item %d, and the limit is %d", key, limit+1, limit)
		return nil
	}
	return n.Content
}

// scalar makes a setting that reads one value from its text.
func (r *reader) scalar(read func(text string) error) setting {
	return func(key string, n *yaml.Node) {
		switch n = resolve(n); {
		case !r.spend(n):
		case isEmpty(n):
			r.fail(n, "%s has no value: give one, or remove the line", key)
		case n.Kind != yaml.ScalarNode:
			r.fail(n, "%s takes a single value: check the indentation and brackets", key)
		case r.tagOf(n) != "":
			r.fail(n, "%s: YAML takes %.40q for a tag: remove the !, or put the value in quotes", key, r.tagOf(n))
		default:
			if err := read(strings.TrimSpace(n.Value)); err != nil {
				r.fail(n, "%s: %v", key, err)
			}
		}
	}
}

// turnedOff reads a switch that is on by default into a field that says whether it is off.
func (r *reader) turnedOff(field *bool) setting {
	return r.scalar(func(text string) error {
		on, err := value.ParseBool(text)
		*field = !on
		return err
	})
}

// spend counts a value, and reports false once aliases have repeated too much.
func (r *reader) spend(n *yaml.Node) bool {
	if r.exhausted() {
		return false
	}
	if r.spent+len(n.Value) >= maxValueBytes {
		r.fail(n, "with its aliases written out, the file has more than %s of values: write networks in place of addresses", value.Size(maxValueBytes))
	}
	r.spent += len(n.Value) + 1
	return !r.exhausted()
}

// tagOf returns a tag that is not one of YAML's own. People write ! to mean "not",
// and the library drops one that stands alone.
func (r *reader) tagOf(n *yaml.Node) string {
	if !strings.HasPrefix(n.ShortTag(), "!!") {
		return n.Tag
	}
	if n.Line <= len(r.text) {
		if r.runes[n.Line] == nil { // once, because a whole file may be one line
			r.runes[n.Line] = []rune(r.text[n.Line-1])
		}
		if line := r.runes[n.Line]; n.Column < len(line) && string(line[n.Column-1:n.Column+1]) == "! " {
			return "!"
		}
	}
	return ""
}

// scalars makes a setting that reads one value, or each of a list that is not empty.
func (r *reader) scalars(limit int, read func(text string) error) setting {
	return func(key string, n *yaml.Node) {
		if len(n.Content) == 0 && (isEmpty(n) || n.Kind == yaml.SequenceNode) {
			r.fail(n, "%s has no value: give one, or remove the line", key)
		}
		for _, item := range r.items(key, n, limit) {
			r.scalar(read)(key, item)
		}
	}
}

// optional makes a setting that points *field at its parsed value.
func optional[T any](r *reader, field **T, parse func(string) (T, error)) setting {
	return r.scalar(func(text string) error {
		v, err := parse(text)
		*field = &v
		return err
	})
}

// fromText is the parse function of a type that reads itself.
func fromText[T any, P interface {
	*T
	encoding.TextUnmarshaler
}](text string) (T, error) {
	var v T
	err := P(&v).UnmarshalText([]byte(text))
	return v, err
}

func resolve(n *yaml.Node) *yaml.Node {
	if n.Kind == yaml.AliasNode {
		return n.Alias
	}
	return n
}

func isEmpty(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.ShortTag() == "!!null" }
