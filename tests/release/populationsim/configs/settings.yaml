USE_CVXPY: false
geographies:
- REGION
- PUMA
- TAZ
household_id_col: hh_id
household_weight_col: WGTP
input_table_list:
- column_map:
    hhnum: hh_id
  filename: households.csv
  tablename: households
- column_map:
    hhnum: hh_id
  filename: persons.csv
  tablename: persons
- column_map:
    hhnum: hh_id
  filename: geo_cross_walk.csv
  tablename: geo_cross_walk
- column_map:
    hhnum: hh_id
  filename: TAZ_control_data.csv
  tablename: TAZ_control_data
max_expansion_factor: 5
seed_geography: PUMA
total_hh_control: num_hh
