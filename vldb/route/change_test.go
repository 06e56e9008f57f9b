package route

import (
	"testing"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// vanishing is a node that answers one change of a split directory, and then cannot be reached.
type vanishing struct{ gone bool }

func (v *vanishing) Blade(cf.NodeID) (cf.Blade, error) {
	if v.gone {
		return nil, cf.ErrUnavailable
	}
	v.gone = true
	return splitHome{}, nil
}

type splitHome struct{ cf.Blade }

func (splitHome) Change(_ *cf.Call, _ cf.Change, res *cf.Outcome) error {
	res.File.After = cf.Attr{ID: cf.Root, Type: cf.Directory, Split: cf.Split{Parts: 2}}
	return nil
}

func TestSetAttrLeavesOutWhatItCannotSum(t *testing.T) {
	v := &vldb.Volume{ID: 1, Members: []vldb.Member{{ID: cf.MemberOf(1, 0), Copies: []cf.NodeID{1}}}, Rules: []vldb.StripingRule{{}}, Allotments: []vldb.Allotment{{Members: []int{0}}}}
	var res cf.Outcome
	if err := New(new(vanishing), nil).Change(v, new(cf.Call), &cf.SetAttr{File: cf.Root}, false, &res); err != nil || res.File.After.Valid() {
		t.Fatalf("it gave %+v: %v", res.File.After, err)
	}
}
