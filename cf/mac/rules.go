package mac

// Subject is a caller, as the rules see it. Without a label it is not subject
// to them: labels are off.
type Subject struct {
	Label Label
	// A trusted client keeps its own processes apart. Its label is a clearance:
	// it may act at any sensitivity that the label dominates, and at any grade
	// up to the label's.
	Trusted bool
}

// MayRead reports whether s may learn anything of an object: its sensitivity
// dominates the object's, and the object's integrity is at least its own.
func (s Subject) MayRead(object Label) bool {
	switch s.Label {
	case "":
		return true
	case Least:
		s.Label = Lowest
	}
	own, ownOK := s.Label.fields()
	its, itsOK := object.fields()
	return ownOK && itsOK && own.dominates(its) && (s.Trusted || its.grade >= own.grade)
}

// MayWrite reports whether s may change an object: the sensitivities are
// equal, and its integrity is at least the object's.
func (s Subject) MayWrite(object Label) bool {
	if s.Label == "" {
		return true
	}
	own, ownOK := s.Label.fields()
	its, itsOK := object.fields()
	return ownOK && itsOK && own.grade >= its.grade && (own.asSensitiveAs(its) || s.Trusted && own.dominates(its))
}

// MayAssign reports whether s may choose this label for an object.
func (s Subject) MayAssign(label Label) bool {
	return s.Label != "" && s.Trusted && s.MayWrite(label)
}
