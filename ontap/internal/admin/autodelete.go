package admin

import (
	"context"
	"fmt"
	"io"

	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

type autodeleteRequest struct {
	Volume string `json:"volume" arg:"VOLUME"`
	value.AutodeleteOptions
	Off bool `json:"off,omitempty" help:"never delete its snapshots for space"`
	Confirmation
}

type autodeleteSet struct {
	Volume     string           `json:"volume"`
	Autodelete *vldb.Autodelete `json:"autodelete"` // nil if it is off
}

func (s *Service) setAutodelete(_ context.Context, r *autodeleteRequest) (*autodeleteSet, error) {
	v, err := s.volume(r.Volume)
	if err != nil {
		return nil, err
	}
	set := &vldb.SetAutodelete{Volume: v.ID}
	if !r.Off {
		set.Autodelete = r.Apply(v.Autodelete)
	} else if r.AutodeleteOptions != (value.AutodeleteOptions{}) {
		return nil, vldb.Refuse(vldb.ErrInvalid, "--off takes no settings: give one or the other")
	}
	if _, err := s.DB.Map().After(set); err != nil {
		return nil, err
	}
	if !r.Off && !r.Yes {
		return nil, Question(fmt.Sprintf("From now on, delete from volume %s %s?", v.Name, describeAutodelete(set.Autodelete)))
	}
	_, err = s.DB.Commit(set)
	return &autodeleteSet{Volume: v.Name, Autodelete: set.Autodelete}, err
}

func (a *autodeleteSet) Print(w io.Writer) {
	fmt.Fprintf(w, "Autodelete of volume %s: %s.\n", a.Volume, describeAutodelete(a.Autodelete))
}

func describeAutodelete(a *vldb.Autodelete) string {
	if a == nil {
		return "off"
	}
	which := "scheduled"
	if a.Manual {
		which = "scheduled and then manual"
	}
	return fmt.Sprintf("the oldest %s snapshots while less than %s is free, but never the newest %d", which, value.Threshold(a.Below), a.Keep)
}
