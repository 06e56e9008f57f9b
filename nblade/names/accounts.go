package names

import (
	"context"
	"fmt"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/sheafnas/sheaf/cf"
)

// maxAccountName is LOGIN_NAME_MAX.
const maxAccountName = 256

// User is an account.
type User struct {
	Name string `json:"name"`
	UID  uint32 `json:"uid"`
	GID  uint32 `json:"gid"`
}

// Group is a group without its members.
type Group struct {
	Name string `json:"name"`
	GID  uint32 `json:"gid"`
}

// database is passwd or group, whose lines both begin name:password:id.
type database string

const (
	passwdDatabase database = "passwd"
	groupDatabase  database = "group"
)

// accounts is a source of users and groups.
type accounts interface {
	// line returns at least the first four fields of the entry for a key, which is an id if it is a number and else a name.
	line(ctx context.Context, db database, key string) (string, error)
	// groupsOf returns the groups that list a user.
	groupsOf(ctx context.Context, user string) ([]uint32, error)
}

// accountsOf prefers getent, since a binary without the C library cannot ask LDAP or SSSD itself.
func accountsOf(config Config) accounts {
	if config.Passwd != "" {
		return accountFiles{passwdDatabase: config.Passwd, groupDatabase: config.Group}
	}
	if path, err := exec.LookPath("getent"); err == nil {
		return &wary{accounts: getent(path), witness: config.Witness, seen: map[string]bool{}}
	}
	return accountFiles{passwdDatabase: "/etc/passwd", groupDatabase: "/etc/group"}
}

func (d *Directory) cacheAccounts(s *service, source accounts) {
	user := func(ctx context.Context, key string) (User, error) {
		line, err := source.line(ctx, passwdDatabase, key)
		if err != nil {
			return User{}, err
		}
		return parseUser(line)
	}
	group := func(ctx context.Context, key string) (Group, error) {
		line, err := source.line(ctx, groupDatabase, key)
		if err != nil {
			return Group{}, err
		}
		return parseGroup(line)
	}
	d.accounts = source
	d.usersByName, d.groupsByName = newCache(s, user), newCache(s, group)
	d.usersByID = newCache(s, func(ctx context.Context, uid uint32) (User, error) { return user(ctx, number(uid)) })
	d.groupsByID = newCache(s, func(ctx context.Context, gid uint32) (Group, error) { return group(ctx, number(gid)) })
	d.memberships = newCache(s, func(ctx context.Context, uid uint32) ([]uint32, error) {
		u, err := user(ctx, number(uid))
		if err != nil {
			return nil, err
		}
		gids, err := source.groupsOf(ctx, u.Name)
		if err != nil {
			return nil, err
		}
		gids = append(gids, u.GID)
		slices.Sort(gids)
		if gids = slices.Compact(gids); len(gids) > cf.MaxGroups {
			return nil, ErrTooManyGroups // to leave some out would also leave out what is denied to them
		}
		return slices.Clip(gids), nil
	})
}

// User returns the user with an id.
func (d *Directory) User(uid uint32, by Asker) (User, error) { return d.usersByID.getFor(uid, by) }

// Group returns the group with an id.
func (d *Directory) Group(gid uint32, by Asker) (Group, error) {
	return d.groupsByID.getFor(gid, by)
}

// Groups returns all the groups of a user in order, its primary one among them.
func (d *Directory) Groups(uid uint32, by Asker) ([]uint32, error) {
	return d.memberships.getFor(uid, by)
}

// UserNamed returns the user with a name.
func (d *Directory) UserNamed(name string, by Asker) (User, error) {
	if !IsAccountName(name) {
		return User{}, ErrUnknown
	}
	return d.usersByName.getFor(name, by)
}

// GroupNamed returns the group with a name.
func (d *Directory) GroupNamed(name string, by Asker) (Group, error) {
	if !IsAccountName(name) {
		return Group{}, ErrUnknown
	}
	return d.groupsByName.getFor(name, by)
}

// IsAccountName refuses what getent would take for an option or an id: the principal 0@REALM is not root.
func IsAccountName(name string) bool {
	return name != "" && len(name) <= maxAccountName && utf8.ValidString(name) &&
		!strings.ContainsAny(name[:1], "+- ") && strings.Trim(name, "0123456789") != "" &&
		!strings.ContainsFunc(name, func(r rune) bool { return r == ':' || unicode.IsControl(r) })
}

func number(id uint32) string { return strconv.FormatUint(uint64(id), 10) }

func parseID(text string) (uint32, error) {
	id, err := strconv.ParseUint(text, 10, 32)
	if err != nil {
		return 0, fmt.Errorf("%.20q is not an id", text)
	}
	return uint32(id), nil
}

// parseGroup reads the fields that both databases have. Its errors leave out the line, which may hold a password.
func parseGroup(line string) (g Group, err error) {
	fields := strings.SplitN(line, ":", 4)
	if len(fields) < 4 || fields[0] == "" || len(fields[0]) > maxAccountName {
		return g, fmt.Errorf("the entry of %.40q is malformed", fields[0])
	}
	if g.GID, err = parseID(fields[2]); err != nil {
		return g, fmt.Errorf("in the entry of %.40q, %w", fields[0], err)
	}
	g.Name = strings.Clone(fields[0])
	return g, nil
}

func parseUser(line string) (User, error) {
	head, err := parseGroup(line)
	if err != nil {
		return User{}, err
	}
	gid, err := parseID(strings.SplitN(line, ":", 5)[3])
	if err != nil {
		return User{}, fmt.Errorf("in the entry of %.40q, %w", head.Name, err)
	}
	return User{Name: head.Name, UID: head.GID, GID: gid}, nil
}
