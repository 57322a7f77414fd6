"""Export a result as DICOM: classic MR images, one file for each slice, which every viewer reads.

`export` puts the files together. `exam` gives what they all share, `plane` a slice's place and
`pixels` its values. `text` makes the header's text fit DICOM's types, and `uids` makes the UIDs.
Sections such as C.8.3.1 are those of the standard's part PS3.3.
"""
