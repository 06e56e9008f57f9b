package nfs4

// ofQuotas cost a question to every member for each file, so a READDIR leaves them out (RFC 8881, 5.2).
var ofQuotas = bitmapOf(attrQuotaAvailHard, attrQuotaAvailSoft, attrQuotaUsed)

// putValueOfQuotas writes an attribute of RFC 8881, 5.8.2.28 to 5.8.2.30.
func (c *compound) putValueOfQuotas(o *object, a attribute) {
	switch {
	case o.kind == pseudoRoot:
		c.out.Uint64(0)
	case a == attrQuotaAvailHard:
		c.out.Uint64(c.quota.Hard)
	case a == attrQuotaAvailSoft:
		c.out.Uint64(c.quota.Soft)
	default:
		c.out.Uint64(c.quota.Used)
	}
}
