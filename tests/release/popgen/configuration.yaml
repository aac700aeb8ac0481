project:
  name: tiny
  location: .
  inputs:
    entities: [household, person]
    column_names: {hid: hid, pid: pid, geo: geo, region: region, sample_geo: sample_geo}
    location:
      geo_corr_mapping: {geo_to_sample: geo_sample.csv, region_to_geo: region_geo.csv}
      sample: {household: households.csv, person: persons.csv}
      marginals:
        geo: {household: household_marginals.csv}
        region: {person: person_marginals.csv}
  scenario:
    - description: all
      control_variables:
        geo: {household: [kind], person: []}
        region: {household: [], person: [sex]}
