package vldb

import (
	"cmp"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
)

// The bounds of quotas.
const (
	MaxQuotaRules        = 1 << 14 // of one volume, its trees included
	MaxClusterQuotaRules = 1 << 16
	MaxQuotaTrees        = 4096 // of one volume, with those that are still being unmarked
	MaxTreePath          = 1024 // bytes
	MinQuotaBytes        = cf.BlockSize

	DefaultGrace = 7 * 24 * time.Hour
	MinGrace     = time.Second
	MaxGrace     = 365 * 24 * time.Hour
)

const quotasSetting Setting = "quotas"

// Quotas is the quota rules of a volume.
type Quotas struct {
	Rules []*QuotaRule `json:"rules,omitzero"` // in order of key
	// Users and Groups hold for each id but 0 that has no rule.
	Users  cf.QuotaLimits `json:"users,omitzero"`
	Groups cf.QuotaLimits `json:"groups,omitzero"`
	Grace  time.Duration  `json:"grace,omitzero"` // zero for DefaultGrace

	LastTree cf.TreeID     `json:"last_tree,omitzero"` // the highest id ever given
	Retiring []RetiredTree `json:"retiring,omitzero"`  // in order of removal
	// Strays says that files anywhere may have the id of a tree that has no rule.
	Strays bool `json:"strays,omitzero"`
	// Swept is the newest snapshot that may hold such files.
	Swept cf.SnapshotID `json:"swept,omitzero"`
}

// QuotaRule is the limits of one user, group or tree. A rule without limits exempts from the default.
type QuotaRule struct {
	Key    cf.QuotaKey    `json:"key"`
	Limits cf.QuotaLimits `json:"limits"`
	Tree   *QuotaTree     `json:"tree,omitzero"` // nil for a user or a group
}

// Any reports whether the members have to count usage. A sweep needs it to know when no strays are left.
func (q *Quotas) Any() bool {
	return len(q.Rules) > 0 || q.Users != (cf.QuotaLimits{}) || q.Groups != (cf.QuotaLimits{}) || len(q.Retiring) > 0 || q.Strays
}

// GraceTime returns how long usage may stay above a soft limit.
func (q *Quotas) GraceTime() time.Duration { return cmp.Or(q.Grace, DefaultGrace) }

// Limits returns those that hold for a key, by its rule or by default.
func (q *Quotas) Limits(key cf.QuotaKey) cf.QuotaLimits {
	if rule := q.Rule(key); rule != nil {
		return rule.Limits
	}
	if key.ID == 0 {
		return cf.QuotaLimits{}
	}
	return q.Default(key.Kind)
}

// Default returns the limits of the ids of a kind that have no rule.
func (q *Quotas) Default(kind cf.QuotaKind) cf.QuotaLimits {
	switch kind {
	case cf.UserQuota:
		return q.Users
	case cf.GroupQuota:
		return q.Groups
	default:
		return cf.QuotaLimits{}
	}
}

// Rule returns a key's own rule, or nil.
func (q *Quotas) Rule(key cf.QuotaKey) *QuotaRule {
	if i, found := q.index(key); found {
		return q.Rules[i]
	}
	return nil
}

// RulesOf returns the rules of one kind, in order of id.
func (q *Quotas) RulesOf(kind cf.QuotaKind) []*QuotaRule {
	from, _ := q.index(cf.QuotaKey{Kind: kind})
	to, _ := q.index(cf.QuotaKey{Kind: kind + 1})
	return q.Rules[from:to:to]
}

func (q *Quotas) index(key cf.QuotaKey) (int, bool) {
	return slices.BinarySearchFunc(q.Rules, key, func(r *QuotaRule, key cf.QuotaKey) int { return r.Key.Compare(key) })
}

// put adds or replaces a rule in a volume that is being edited.
func (q *Quotas) put(rule *QuotaRule) {
	i, found := q.index(rule.Key)
	rest := q.Rules[i:]
	if found {
		rest = rest[1:]
	}
	q.Rules = slices.Concat(q.Rules[:i], []*QuotaRule{rule}, rest)
}

// CheckLimits refuses what cannot be the limits of a quota.
func CheckLimits(l cf.QuotaLimits) error {
	for _, bytes := range []uint64{l.SoftBytes, l.HardBytes} {
		if err := CheckQuotaBytes(bytes); err != nil {
			return err
		}
	}
	switch {
	case max(l.SoftFiles, l.HardFiles) > MaxVolumeSize/cf.InodeBytes:
		return Refuse(ErrInvalid, "no volume holds more than %d files: give a lower limit, or none", uint64(MaxVolumeSize/cf.InodeBytes))
	case l.HardBytes != 0 && l.SoftBytes > l.HardBytes:
		return Refuse(ErrInvalid, "the soft limit of %s is above the hard limit of %s: lower the one, or raise the other", FormatSize(l.SoftBytes), FormatSize(l.HardBytes))
	case l.HardFiles != 0 && l.SoftFiles > l.HardFiles:
		return Refuse(ErrInvalid, "the soft limit of %d files is above the hard limit of %d: lower the one, or raise the other", l.SoftFiles, l.HardFiles)
	}
	return nil
}

// CheckQuotaBytes refuses what cannot be a limit on bytes. Zero is no limit.
func CheckQuotaBytes(bytes uint64) error {
	if bytes != 0 && bytes < MinQuotaBytes || bytes > MaxVolumeSize {
		return Refuse(ErrInvalid, "a limit on space is between %s and %s, not %s", FormatSize(MinQuotaBytes), FormatSize(MaxVolumeSize), FormatSize(bytes))
	}
	return nil
}

// CheckGrace refuses what cannot be a grace time.
func CheckGrace(grace time.Duration) error {
	if grace < MinGrace || grace > MaxGrace {
		return Refuse(ErrInvalid, "a grace time is between a second and 365 days")
	}
	return nil
}

// editQuotas is editOnline for a change of quotas.
func (m *Map) editQuotas(id cf.VolumeID, by Author) (*Volume, error) {
	v, err := m.editOnline(id)
	if err != nil {
		return nil, err
	}
	return v, by.set(v, quotasSetting)
}

func (m *Map) checkRoomForQuotas(more int) error {
	for _, v := range m.Volumes {
		more += len(v.Quotas.Rules)
	}
	if more > MaxClusterQuotaRules {
		return Refuse(ErrConflict, "the cluster would have more than %d quota rules, which is the limit: let defaults stand for those that are alike", MaxClusterQuotaRules)
	}
	return nil
}

func (m *Map) checkRoomForQuota(v *Volume) error {
	if len(v.Quotas.Rules) >= MaxQuotaRules {
		return Refuse(ErrConflict, "volume %q has %d quota rules, which is the limit: let a default stand for those that are alike", v.Name, MaxQuotaRules)
	}
	return m.checkRoomForQuotas(1)
}

// SetQuota gives a user or a group a rule.
type SetQuota struct {
	Author
	Volume cf.VolumeID    `json:"volume"`
	Key    cf.QuotaKey    `json:"key"`
	Limits cf.QuotaLimits `json:"limits"`
}

func (c *SetQuota) apply(m *Map) error {
	v, err := m.editQuotas(c.Volume, c.Author)
	if err := firstOf(err, checkOwnerKind(c.Key.Kind), checkOwner(c.Key.ID, 0), CheckLimits(c.Limits)); err != nil {
		return err
	}
	if v.Quotas.Rule(c.Key) == nil {
		err = m.checkRoomForQuota(v)
	}
	v.Quotas.put(&QuotaRule{Key: c.Key, Limits: c.Limits})
	return err
}

func checkOwnerKind(kind cf.QuotaKind) error {
	if kind != cf.UserQuota && kind != cf.GroupQuota {
		return Refuse(ErrInvalid, "this is only for the quotas of users and groups")
	}
	return nil
}

// SetDefaultQuota sets the limits of the users, or of the groups, that have no rule.
type SetDefaultQuota struct {
	Author
	Volume cf.VolumeID    `json:"volume"`
	Kind   cf.QuotaKind   `json:"kind"`
	Limits cf.QuotaLimits `json:"limits"`
}

func (c *SetDefaultQuota) apply(m *Map) error {
	v, err := m.editQuotas(c.Volume, c.Author)
	if err := firstOf(err, checkOwnerKind(c.Kind), CheckLimits(c.Limits)); err != nil {
		return err
	}
	if c.Kind == cf.UserQuota {
		v.Quotas.Users = c.Limits
	} else {
		v.Quotas.Groups = c.Limits
	}
	return nil
}

// SetGrace sets a volume's grace time.
type SetGrace struct {
	Author
	Volume cf.VolumeID   `json:"volume"`
	Grace  time.Duration `json:"grace"`
}

func (c *SetGrace) apply(m *Map) error {
	v, err := m.editQuotas(c.Volume, c.Author)
	if err != nil {
		return err
	}
	v.Quotas.Grace = c.Grace
	return CheckGrace(c.Grace)
}

// RemoveQuota removes a rule. A tree's id is never given again, and a job takes it off the files.
type RemoveQuota struct {
	Author
	Volume cf.VolumeID `json:"volume"`
	Key    cf.QuotaKey `json:"key"`
	Now    cf.Time     `json:"now"`
}

func (c *RemoveQuota) apply(m *Map) error {
	v, err := m.editQuotas(c.Volume, c.Author)
	if err != nil {
		return err
	}
	q := &v.Quotas
	i, found := q.index(c.Key)
	if !found {
		return Refuse(ErrNotFound, "volume %q has no such quota rule: `sheaf quota list %[1]s` shows those that it has", v.Name)
	}
	if tree := q.Rules[i].Tree; tree != nil {
		q.Retiring = append(slices.Clip(q.Retiring), RetiredTree{ID: cf.TreeID(c.Key.ID), Top: tree.Top})
	}
	q.Rules = slices.Concat(q.Rules[:i], q.Rules[i+1:])
	m.tendTrees(v, c.Now)
	return nil
}
